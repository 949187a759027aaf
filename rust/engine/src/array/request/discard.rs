// SPDX-License-Identifier: GPL-2.0
//! Owns discards and write-zeroes of whole stripes, or whole tiers of them, which become unwritten.
//!
//! A first write is not journaled, so none may reach those stripes until that is durable and the
//! journal is free of them. Only then may the members forget their content.

use super::admission::Piece;
use super::Requests;
use crate::array::state::view::LayoutState;
use crate::array::Outcome;
use crate::bits::bit;
use crate::host::{Host, Io, IoFailed, IoKind, Queue, Request, Ticket, PAGE_SECTORS};
use crate::ids::Role;
use crate::layout::{Layout, Place, Tiers};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};
use core::ops::Range;

/// The most requests, and the most stretches of stripes, that share a checkpoint.
const BATCH: usize = 64;
/// The most bands that one request passes before others get their turn, or the most stripes where
/// those differ from each other.
const MAX_STEPS: usize = 4096;

/// Consecutive stripes of one band, and the tiers of them that go.
type Stretch = (Range<u32>, Tiers);

pub struct Discards<H: Host> {
    queue: H::Queue,
    /// Covers all stripes that are being discarded.
    stripes: Range<u32>,
    /// Memory for the discarder's task.
    batch: (List<H::Request>, List<Stretch>),
}

impl<H: Host> Discards<H> {
    pub fn new() -> core::result::Result<Monitor<Self>, NoMemory> {
        let batch = (List::with_capacity(BATCH)?, List::with_capacity(BATCH)?);
        Monitor::new(Self { queue: H::Queue::default(), stripes: 0..0, batch })
    }
}

impl<H: Host> Requests<H> {
    pub(super) fn send_to_discarder(&self, request: H::Request) {
        self.discards.update(&self.host, |discards| discards.queue.push(request));
    }

    pub(super) fn is_being_discarded(&self, stripe: u32) -> bool {
        self.discards.with(|discards| discards.stripes.contains(&stripe))
    }

    pub(super) async fn wait_for_discard(&self, task: Task<'_, H>, stripe: u32) {
        self.discards
            .until(task.id, |discards| (!discards.stripes.contains(&stripe)).then_some(()))
            .await;
    }

    pub async fn run_discarder(&self, task: Task<'_, H>) {
        let (mut requests, mut stretches) =
            self.discards.with(|discards| core::mem::take(&mut discards.batch));
        loop {
            let mut next =
                Some(self.discards.until(task.id, |discards| discards.queue.pop()).await);
            // The requests are in flight, so the layout stays.
            let side = self.view().current.clone();
            // The stretches whose space stays allocated, one bit each.
            let mut kept = 0;
            while let Some(mut request) = next {
                let first = stretches.len();
                measure(&side, &mut request, &mut stretches);
                if request.no_unmap() {
                    (first..stretches.len()).for_each(|index| kept |= bit(index));
                }
                if let Err(request) = requests.push_within_capacity(request) {
                    invariant!(&self.host, false, "a batch of discards has room");
                    self.end_piece(request, Err(IoFailed));
                }
                let has_room = requests.len() < BATCH && stretches.len() < BATCH;
                next = self.discards.with(|discards| has_room.then(|| discards.queue.pop())?);
            }

            let discarded = apart!(self.discard(task, &side, &stretches, kept));
            self.discards.update(&self.host, |discards| discards.stripes = 0..0);
            stretches.truncate(0);
            while let Some(request) = requests.pop() {
                let start = request.extent().sector + u64::from(request.ticket().done_sectors);
                let sectors = start..start + u64::from(request.ticket().piece_sectors);
                let outcome =
                    if discarded.is_ok() { self.heal(task, sectors).await } else { discarded };
                self.end_piece(request, outcome);
            }
            // The other tasks that waited for the stripes get their turn before the next batch.
            task.yield_now().await;
        }
    }

    async fn discard(
        &self,
        task: Task<'_, H>,
        side: &LayoutState,
        stretches: &[Stretch],
        kept: u64,
    ) -> Outcome {
        let Some(hull) = stretches
            .iter()
            .map(|(stripes, _)| stripes.clone())
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return Ok(());
        };
        self.activate();
        self.discards.with(|discards| discards.stripes = hull);
        for (stripes, tiers) in stretches {
            for stripe in stripes.clone() {
                let mut guard = self.lock_stripe(task, stripe).await?;
                if side.layout.is_tiered() {
                    let context = guard.context(side.layout.side(), stripe)?;
                    apart!(self.close_tiers(task, context, *tiers))?;
                } else {
                    self.set_written(&side.written, stripe, false);
                }
            }
        }
        self.checkpoint(task).await?;
        for stripes in stretches.iter().flat_map(|(stripes, _)| unwritten(side, stripes.clone())) {
            self.forget_marks(task, side, stripes).await?;
        }
        let unmapped = stretches.iter().enumerate().filter(|&(index, _)| kept & bit(index) == 0);
        for (_, (stripes, _)) in unmapped {
            unwritten(side, stripes.clone()).for_each(|stripes| self.unmap(task, side, stripes));
        }
        task.wait_io().await;
        Ok(())
    }

    /// Starts to discard the strips of `stripes` on the members.
    #[inline(never)]
    fn unmap(&self, task: Task<'_, H>, side: &LayoutState, stripes: Range<u32>) {
        let access = self.access();
        for (role, pages) in side.layout.stretches(stripes) {
            let sector = (self.frame.data_page() + pages.start) * PAGE_SECTORS;
            let sectors = ((pages.end - pages.start) * PAGE_SECTORS) as u32;
            for disk in access.writers(Role::from_stored(role)).iter() {
                self.host.submit(
                    task.id,
                    Io { disk, kind: IoKind::Discard, sector, sectors, pages: &[] },
                );
            }
        }
    }
}

/// The stretches of `stripes` that have no written tier.
fn unwritten(side: &LayoutState, mut stripes: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
    core::iter::from_fn(move || {
        let first = stripes.find(|&stripe| !side.is_written(stripe))?;
        stripes.start = side.written.first_in(stripes.clone()).unwrap_or(stripes.end);
        Some(first..stripes.start)
    })
}

/// Whether discarding `sectors`, which start with `piece`, frees its stripe or its tier of that.
pub(super) fn frees(piece: &Piece<'_>, sectors: Range<u64>) -> bool {
    let pages = sectors.start / PAGE_SECTORS..sectors.end / PAGE_SECTORS;
    sectors.start % PAGE_SECTORS == 0 && freed_at(piece.layout, piece.place, pages).is_some()
}

/// What is freed by the first of `pages`, which lies at `place`, and how many pages that passes.
fn freed_at(layout: &Layout, place: Place, pages: Range<u64>) -> Option<(Stretch, u64)> {
    if !layout.shares_stripes() && !layout.is_appended() {
        let stripes = layout.whole_stripes(pages)?;
        let passed = stripes.len() as u64 * u64::from(layout.stripe_data_pages());
        return Some(((stripes, layout.all_tiers()), passed));
    }
    let tiers = layout.tiers_within(place.stripe, &pages);
    (tiers & layout.tier(place.stripe, place.position) != 0)
        .then_some(((place.stripe..place.stripe + 1, tiers), place.pages.into()))
}

/// Makes the piece of `request` as long as it frees something and `stretches` has room, and adds
/// the stretches that have something written.
fn measure(side: &LayoutState, request: &mut impl Request, stretches: &mut List<Stretch>) {
    let (extent, ticket, layout) = (request.extent(), request.ticket(), &side.layout);
    let start = (extent.sector + u64::from(ticket.done_sectors)) / PAGE_SECTORS;
    let (mut page, end) = (start, (extent.sector + u64::from(extent.sectors)) / PAGE_SECTORS);
    let earlier = stretches.len();
    for _ in 0..MAX_STEPS {
        let Some(place) = layout.locate(page).filter(|_| page < end) else { break };
        // A tier whose first pages this has passed is freed all the same.
        let from = if layout.shares_stripes() { start } else { page };
        let Some(((stripes, tiers), passed)) = freed_at(layout, place, from..end) else { break };
        let is_written = side.written.first_in(stripes.clone()).is_some()
            && (!layout.is_tiered() || side.tiers(stripes.start) & tiers != 0);
        let joins = |(last, same): &&mut Stretch| {
            let band = |stripe| stripe / layout.band_stripes();
            *same == tiers
                && (last.start..=last.end).contains(&stripes.start)
                && band(last.start) == band(stripes.start)
        };
        let own = stretches.get_mut(earlier..).unwrap_or_default();
        if let Some((last, _)) = own.last_mut().filter(joins) {
            last.end = last.end.max(stripes.end);
        } else if is_written && stretches.push_within_capacity((stripes, tiers)).is_err() {
            break;
        }
        page += passed;
    }
    request.set_ticket(Ticket { piece_sectors: ((page - start) * PAGE_SECTORS) as u32, ..ticket });
}
