// SPDX-License-Identifier: GPL-2.0
//! Owns the shards that requests enter by. Each knows the layouts and the fence, and counts the
//! requests in flight. They are copies of each other, so that requests share no lock.

use super::route::Pass;
use crate::array::state::view::LayoutView;
use crate::host::{DiskId, Host, RequestKind, TaskId, PAGE_SECTORS};
use crate::layout::{Layout, Place};
use crate::list::{self, List, NoMemory};
use core::ops::Range;
use ecraid_base::{Lock, Shared, Word};

const SHARDS: u8 = 8;
/// Counters are this many words apart, to give each shard its own cache line.
const COUNTER_STRIDE: u8 = 8;
/// Reads that go straight to members are counted this many words after a shard's other requests.
pub(super) const DIRECT: u8 = 2;

/// Which requests must wait.
#[derive(Clone, Default)]
pub enum Fence {
    #[default]
    None,
    All,
    /// Those whose data belongs in these stripes of the migration's layout; reads only if so said.
    Window {
        stripes: Range<u32>,
        reads: bool,
    },
}

pub(super) struct Shard<H: Host> {
    pub view: Shared<LayoutView>,
    pub cursor: u32,
    pub fence: Fence,
    pub parked: H::Queue,
    /// The counter that requests enter.
    pub pass: Pass,
    /// Whether reads may go straight to members.
    pub lends: bool,
    /// The device of each role. The cached state says if it is good.
    pub disks: [DiskId; 64],
}

pub struct Admission<H: Host> {
    pub(super) shards: List<Lock<Shard<H>>>,
    pub(super) in_flight: List<Word>,
    /// One more than the task that waits for a counter to reach zero, or 0.
    pub(super) drainer: Word,
    /// 1 while the direct reads in flight are not waited for, and count as failed when they end.
    pub(super) recalled: Word,
}

/// Where the next sectors of a request lie.
pub(super) struct Piece<'a> {
    pub layout: &'a Layout,
    pub place: Place,
    /// As many as have consecutive positions in the stripe.
    pub sectors: u32,
    pub is_written: bool,
}

impl<H: Host> Shard<H> {
    #[inline]
    pub(super) fn piece(&self, sector: u64, sectors: u32) -> Option<Piece<'_>> {
        let (layout, place) = self.view.layouts.locate(sector / PAGE_SECTORS, self.cursor)?;
        let room = place.pages * PAGE_SECTORS as u32 - (sector % PAGE_SECTORS) as u32;
        let is_written = self.view.side(layout.side()).is_written_at(place);
        Some(Piece { layout, place, sectors: sectors.min(room), is_written })
    }

    #[inline]
    pub(super) fn stops(&self, sector: u64, kind: RequestKind) -> bool {
        match &self.fence {
            Fence::None => false,
            Fence::All => true,
            Fence::Window { stripes, reads } => {
                let place = self
                    .view
                    .next
                    .as_ref()
                    .and_then(|next| next.layout.locate(sector / PAGE_SECTORS));
                (*reads || kind != RequestKind::Read)
                    && place.is_some_and(|place| stripes.contains(&place.stripe))
            }
        }
    }
}

impl<H: Host> Admission<H> {
    pub fn new(view: &Shared<LayoutView>) -> core::result::Result<Self, NoMemory> {
        let shard = |number| {
            let (fence, parked, pass) =
                (Fence::None, H::Queue::default(), Pass(number * COUNTER_STRIDE));
            Lock::new(Shard {
                view: view.clone(),
                cursor: 0,
                fence,
                parked,
                pass,
                lends: true,
                disks: [DiskId::MAX; 64],
            })
        };
        Ok(Self {
            shards: list::try_collect((0..SHARDS).map(shard))?,
            in_flight: list::collect((0..SHARDS * COUNTER_STRIDE).map(|_| Word::new(0)))?,
            drainer: Word::new(0),
            recalled: Word::new(0),
        })
    }

    #[inline]
    pub(super) fn of(&self, sector: u64) -> Option<&Lock<Shard<H>>> {
        self.shards.get((sector >> 7) as usize % usize::from(SHARDS))
    }

    pub(super) fn each(&self, mut action: impl FnMut(&mut Shard<H>)) {
        self.shards.iter().for_each(|shard| shard.with(&mut action));
    }

    #[inline]
    pub(super) fn enter(&self, pass: Pass) -> Pass {
        if let Some(count) = self.in_flight.get(usize::from(pass.0)) {
            count.add(1);
        }
        pass
    }

    #[inline]
    pub fn leave(&self, host: &H, pass: Pass) {
        if self.in_flight.get(usize::from(pass.0)).is_some_and(|count| count.add(u64::MAX) == 1) {
            self.wake_drainer(host);
        }
    }

    #[inline]
    pub(super) fn wake_drainer(&self, host: &H) {
        if let Some(task) = self.drainer.get().checked_sub(1) {
            host.wake(task as TaskId);
        }
    }

    pub(super) fn is_idle(&self, pass: usize) -> bool {
        self.in_flight.get(pass).is_none_or(|count| count.get() == 0)
    }
}
