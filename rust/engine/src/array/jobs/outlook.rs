// SPDX-License-Identifier: GPL-2.0
//! Owns the estimate of a job's rate and of what is left. Jobs pass unwritten stripes in no time,
//! so both count only written ones.

use super::Jobs;
use crate::array::state::view::{LayoutState, LayoutView};
use crate::control::Outlook;
use crate::format::{JobKind, SeatState};
use crate::host::{Host, PAGE_BYTES};
use crate::layout::Method;
use core::ops::Range;

/// Once the meter has run this long, its older half is forgotten.
const MEMORY_MS: u64 = 60_000;

/// Where a job is.
#[derive(Clone, Copy)]
struct Position {
    kind: JobKind,
    /// Whether it is a reshape that goes back.
    is_back: bool,
    cursor: u32,
}

/// What a job has passed of late, up to the start of its last step.
#[derive(Clone, Copy)]
pub struct Meter {
    position: Position,
    at_ms: u64,
    bytes: u64,
    elapsed_ms: u64,
}

impl Position {
    fn follows(self, earlier: Self) -> bool {
        (self.kind, self.is_back) == (earlier.kind, earlier.is_back)
            && (self.cursor == earlier.cursor || (self.cursor < earlier.cursor) == self.is_back)
    }

    /// The stripes of each side that are still to come, if the reshape is at `moved`.
    fn ahead(
        self,
        view: &LayoutView,
        moved: u32,
    ) -> impl Iterator<Item = (&LayoutState, Range<u32>)> {
        let is_reshape = self.kind == JobKind::Reshape;
        let mut passed = self.cursor;
        view.live(if is_reshape { self.cursor } else { moved }).map(move |(side, live)| {
            let is_old = side.layout.side() == view.current.layout.side();
            let live = match is_reshape && is_old {
                true => unread_by_restripe(view, self.cursor).unwrap_or(live),
                false => live,
            };
            let skipped = match is_reshape {
                // With one side, only the checksums are left to move.
                true if view.next.is_some() && is_old != self.is_back => 0,
                true => live.len() as u32,
                false => passed.min(live.len() as u32),
            };
            passed = passed.saturating_sub(skipped);
            (&**side, live.start + skipped..live.end)
        })
    }

    /// What the written ones among `stripes` hold: for one member in a rebuild, and else of data.
    fn bytes(self, side: &LayoutState, stripes: Range<u32>) -> u64 {
        let pages = match self.kind {
            JobKind::Rebuild | JobKind::Replace => side.layout.strip_pages(),
            _ => side.layout.stripe_data_pages(),
        };
        side.written.count_in(stripes) * u64::from(pages) * PAGE_BYTES as u64
    }

    fn bytes_since(self, earlier: Self, view: &LayoutView, moved: u32) -> u64 {
        let sides = earlier.ahead(view, moved).zip(self.ahead(view, moved));
        let passed = sides.map(|((side, before), (_, now))| match now.is_empty() {
            true => self.bytes(side, before),
            false => {
                self.bytes(side, before.start..now.start) + self.bytes(side, now.end..before.end)
            }
        });
        passed.sum()
    }
}

/// About the old stripes that a restripe has yet to read. It goes by address, and so passes them
/// at another pace than it takes their room.
fn unread_by_restripe(view: &LayoutView, cursor: u32) -> Option<Range<u32>> {
    let next = view.layouts.next.as_ref().filter(|next| next.method != Method::InPlace)?;
    let (old, left) = (&view.current.layout, next.stripes(cursor..u32::MAX));
    let in_old = |stripe: u32| {
        let page = u64::from(stripe) * u64::from(next.layout.stripe_data_pages());
        (page / u64::from(old.stripe_data_pages().max(1))).min(old.stripes().into()) as u32
    };
    Some(in_old(left.start)..in_old(left.end))
}

impl<H: Host> Jobs<H> {
    /// To be called as each step begins, so that the rests between steps count too.
    #[inline(never)]
    pub(super) fn measure_rate(&self) {
        let Some(position) = self.position() else { return };
        let mut meter = Meter { position, at_ms: self.host.now_ms(), bytes: 0, elapsed_ms: 0 };
        if let Some(last) = self.meter_of(position) {
            let halving = u32::from(last.elapsed_ms > MEMORY_MS);
            let passed = position.bytes_since(last.position, &self.view(), self.progress.reshape());
            meter.bytes = (last.bytes >> halving).saturating_add(passed);
            meter.elapsed_ms =
                (last.elapsed_ms >> halving) + meter.at_ms.saturating_sub(last.at_ms);
        }
        self.meter.with(|kept| *kept = Some(meter));
    }

    pub fn forget_rate(&self) {
        self.meter.with(|meter| *meter = None);
    }

    /// That of the job that is due. Takes a pass over the written maps.
    #[inline(never)]
    pub fn outlook(&self) -> Option<Outlook> {
        let (position, view) = (self.position()?, self.view());
        let ahead = position.ahead(&view, self.progress.reshape());
        let rate = |meter: Meter| meter.bytes.saturating_mul(1000).checked_div(meter.elapsed_ms);
        Some(Outlook {
            left_bytes: ahead.map(|(side, stripes)| position.bytes(side, stripes)).sum(),
            bytes_per_second: self.meter_of(position).and_then(rate).filter(|&rate| rate > 0),
        })
    }

    fn meter_of(&self, position: Position) -> Option<Meter> {
        self.meter.with(|meter| *meter).filter(|meter| position.follows(meter.position))
    }

    fn position(&self) -> Option<Position> {
        let (kind, filling, is_cancelled, is_check_due) = self.members.with(|members| {
            let filling = members.seats_where(SeatState::is_filling);
            Some((
                members.job()?,
                filling,
                members.roster().reshape_cancelled,
                members.is_check_due(),
            ))
        })?;
        let cursor = match kind {
            JobKind::Rebuild | JobKind::Replace => {
                filling.iter().map(|seat| self.progress.filled(seat)).min().unwrap_or(0)
            }
            JobKind::Resync => self.progress.resync(),
            JobKind::Reshape => self.progress.reshape(),
            JobKind::Scrub if is_check_due => 0,
            JobKind::Scrub => self.progress.scrub(),
        };
        Some(Position { kind, is_back: is_cancelled && kind == JobKind::Reshape, cursor })
    }
}
