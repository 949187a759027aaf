// SPDX-License-Identifier: GPL-2.0
//! Takes back members that left an array and missed no write, when it cannot start without them.

use super::Survey;
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{End, MapKind, Seal, SeatState, SECTOR_WORDS};
use crate::host::{Host, PageId, CALLER, PAGE_SECTORS, SECTOR_BYTES};
use crate::list;
use crate::sync::Task;

impl Survey {
    /// The changed map shows only writes that were flushed, so the start must still find the log
    /// empty. The seats keep their absence, by which a crash in the first commit knows them.
    pub(super) async fn reinstate<H: Host>(&mut self, host: &H) -> Result<()> {
        if self.in_step == 0 || !self.lacks_members() || !self.nothing_changed(host).await? {
            return Ok(());
        }
        for number in ones(self.in_step) {
            let active = self.roster.roles_where(|state| state == SeatState::Active);
            let disk = self.seated.get(number).copied().flatten().map(|seated| seated.disk);
            let fits = disk.is_some_and(|disk| self.shape.check_fits(&host.disk(disk)).is_ok());
            let Some(Some(seat)) = self.roster.seats.get_mut(number) else { continue };
            if fits && seat.role.is_some_and(|role| active & bit(role) == 0) {
                (seat.state, seat.may_catch_up) = (SeatState::Active, false);
                self.reinstated |= bit(number);
            }
        }
        Ok(())
    }

    /// Whether the active members show an empty changed map.
    async fn nothing_changed<H: Host>(&self, host: &H) -> Result<bool> {
        let (task, frame) = (Task { host, id: CALLER }, &self.shape.frame);
        let seal = Seal::new(self.id, MapKind::Changed, 0);
        let sectors = (frame.regions as usize).div_ceil(SECTOR_WORDS * 64);
        // For each sector, the highest version so far and whether that is empty.
        let mut newest = list::filled(sectors, (0, !self.roster.maps_exist))?;
        let active = ones(self.roster.seats_where(|seat| seat.state == SeatState::Active));
        let mut has_read = false;
        for seated in active.filter_map(|number| *self.seated.get(number)?) {
            for end in End::BOTH {
                let first = frame.map_page(MapKind::Changed, end, seated.back_pages.unwrap_or(0));
                for (page, newest) in (0..).zip(newest.chunks_mut(PAGE_SECTORS as usize)) {
                    let at = first.saturating_add(page as u64);
                    if task.read(seated.disk, at, task.scratch()).await {
                        has_read = true;
                        task.scratch()
                            .iter()
                            .for_each(|&from| weigh(host, seal, page, from, newest));
                    }
                }
            }
        }
        Ok(has_read && newest.iter().all(|&(_, is_empty)| is_empty))
    }
}

#[inline(never)]
#[allow(clippy::arithmetic_side_effects, reason = "the map has 4 pages of PAGE_SECTORS sectors")]
fn weigh(host: &impl Host, seal: Seal, page: usize, from: PageId, newest: &mut [(u64, bool)]) {
    let mut sector = [0; SECTOR_BYTES];
    for (within, newest) in newest.iter_mut().enumerate() {
        host.load(from, within * SECTOR_BYTES, &mut sector);
        let (version, payload) = seal.open(page * PAGE_SECTORS as usize + within, &sector);
        if version > newest.0 {
            *newest = (version, payload.iter().all(|&word| word == 0));
        }
    }
}
