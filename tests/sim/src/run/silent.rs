// SPDX-License-Identifier: GPL-2.0
//! Members that go wrong in silence while the array has checksums. Each counts as lost until a
//! scrub has repaired it, so every read must still be right.

use super::faults::members;
use super::Run;
use crate::content::garbage;
use crate::disk::Lie;
use ecraid_engine::bits::bit;
use ecraid_engine::control::MemberState;
use ecraid_engine::host::DiskId;

impl Run {
    /// Whether the array promises to notice any page that is not what was written.
    pub(super) fn has_checksums(&self) -> bool {
        let status = self.machine.status();
        status.checksums && !status.adding_checksums
    }

    pub(super) fn corrupt_member(&mut self) {
        let active = members(&self.machine.status(), |state| state == MemberState::Active);
        let is_promised = self.has_checksums()
            && !self.ledger.is_unlogged
            && !self.command.starts_with("checksums");
        let disk = self.random.pick_bit(active).filter(|_| is_promised);
        let Some(id) = disk.filter(|&disk| self.afford_silent(disk)) else { return };
        let (mut world, random) = (self.machine.world(), &mut self.random);
        let disk = world.disk(id);
        // The slots and the table of checksums.
        let pages = self.frame.data_page()..disk.pages - u64::from(self.frame.area_pages);
        let count = random.pick(&[1, 3, 30, u32::MAX]);
        let event = match random.below(4) {
            0 => {
                disk.faults.lie = Some(Lie { pages, count, misplaces: false });
                "members drop writes"
            }
            1 => {
                disk.faults.lie = Some(Lie { pages, count, misplaces: true });
                "members misplace writes"
            }
            _ => {
                for _ in 0..random.spread(2000) {
                    let page = Some(disk.pick_page(random)).filter(|page| pages.contains(page));
                    let Some(page) = page else { continue };
                    let mut content = disk.peek(page);
                    content[random.index(8)] ^= random.word();
                    disk.poke(page, random.pick(&[content, garbage(page), [0; 8]]));
                }
                "members rot"
            }
        };
        drop(world);
        self.note(event, bit(id));
    }

    pub(super) fn afford_silent(&mut self, disk: DiskId) -> bool {
        let is_tolerated = self.ledger.afford(disk);
        self.ledger.silent |= if is_tolerated { bit(disk) } else { 0 };
        is_tolerated
    }

    /// Repairs what has gone wrong in silence. The array must be whole, and its faults ended.
    pub(super) fn repair_silent(&mut self) {
        if std::mem::take(&mut self.ledger.silent) != 0 {
            let tally = self.scrub("scrub repair");
            let is_excused = self.ledger.may_have_lost_data;
            assert!(tally.mismatches == tally.repaired || is_excused, "a repair leaves {tally:?}");
            self.take_stock();
        }
    }
}
