// SPDX-License-Identifier: GPL-2.0
//! The write cache, its flush log, long batches of the journal, and first writes that zero.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::Health;
use ecraid_engine::format::{End, MapKind};
use ecraid_engine::host::{Extent, RequestKind};
use ecraid_sim::content::Tag;
use ecraid_sim::table_line;
use std::ops::Range;

/// The data of a stripe of the default code on 6 members.
const STRIPE_SECTORS: u64 = 4 * 128;

/// The default code on 6 members with slow seeks, and with the default memory.
fn spinning(seed: u64, member_bytes: u64) -> Rig {
    let mut rig = Rig::new(seed, DEFAULT_CODE, "", 6, member_bytes);
    rig.machine.close();
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = true);
    rig.machine.open(&table_line(DEFAULT_CODE, "", rig.all)).unwrap();
    rig
}

impl Rig {
    /// Writes `tag` to `sectors`, and does not flush.
    fn put(&mut self, sectors: Range<u64>, tag: Tag) {
        let data = vec![tag; (sectors.end - sectors.start) as usize];
        self.request(RequestKind::Write, sectors, &data).expect("a write");
    }

    fn get(&mut self, sectors: Range<u64>) -> Vec<Tag> {
        self.request(RequestKind::Read, sectors, &[]).expect("a read")
    }

    fn flushes(&mut self) -> bool {
        self.request(RequestKind::Flush, 0..0, &[]).is_some()
    }

    fn written_sectors(&mut self) -> u64 {
        self.take_traffic().iter().map(|traffic| traffic.written_sectors).sum()
    }

    /// The pages of each device that the flush log may use.
    fn flush_log(&self) -> Range<u64> {
        self.frame.map_page(MapKind::Written(1), End::Front, 0) + 1
            ..self.frame.area_pages as u64 - 1
    }
}

#[test]
fn a_write_ends_in_memory_and_reaches_its_stripe_within_seconds() {
    let mut rig = Rig::small(1, 6);
    rig.write(0..2000);
    rig.machine.wait(11_000);
    rig.take_traffic();
    rig.put(3..21, 7);
    assert_eq!(rig.written_sectors(), 0);
    assert_eq!(rig.get(0..24)[3..21], [7; 18]);
    rig.check_range(0..3);
    rig.check_range(21..2000);
    rig.machine.wait(5_100);
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.get(3..21), [7; 18]);
}

#[test]
fn with_the_cache_off_a_write_is_durable_when_it_ends() {
    let mut rig = Rig::small(2, 6);
    rig.write(0..2000);
    rig.put(0..8, 6);
    rig.command("write_cache off");
    rig.machine.crash();
    rig.open(rig.all);
    assert!(!rig.status().settings.write_cache);
    rig.put(8..16, 7);
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.get(0..16), [[6; 8], [7; 8]].concat());
    rig.command("write_cache on");
    rig.take_traffic();
    rig.put(8..16, 8);
    assert_eq!(rig.written_sectors(), 0);
}

#[test]
fn sleep_empties_the_cache_and_keeps_it_empty() {
    let mut rig = Rig::small(3, 6);
    rig.write(0..2000);
    rig.put(0..8, 6);
    rig.machine.freeze();
    rig.put(8..16, 7);
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.get(0..16), [[6; 8], [7; 8]].concat());
}

#[test]
fn a_write_that_cannot_be_stored_fails_every_flush_until_a_start() {
    let mut rig = Rig::small(4, 6);
    rig.write(0..2000);
    let places = rig.places(0);
    for &(disk, _) in &places[..2] {
        rig.command(&format!("fail d{disk}"));
    }
    rig.put(0..8, 7);
    rig.put(1000..1008, 8);
    // No parity is left to tell what the missing member holds in that stripe.
    let (others, strip) = (rig.all & !bit(places[0].0) & !bit(places[1].0), places[0].1);
    rig.spoil(bit(others.trailing_zeros() as u8), strip..strip + 16);
    assert!(!rig.flushes());
    assert!(rig.has_logged("lost a write to sectors 0 to 8"));
    assert!(!rig.flushes());
    let durable = Extent { kind: RequestKind::Write, sector: 1500, sectors: 4, durable: true };
    rig.machine.issue(durable, vec![9; 4]);
    rig.machine.run_until("a write", |machine| machine.requests_in_flight() == 0);
    assert!(rig.machine.take_ended()[0].failed);
    rig.restart(others);
    assert!(rig.flushes());
    assert_eq!(rig.get(1000..1008), [8; 8]);
}

#[test]
fn a_small_flush_costs_three_copies_and_survives_any_two_members() {
    for lost in (0..64u64).filter(|lost| lost.count_ones() == 2) {
        let mut rig = spinning(lost, 8 * MIB);
        rig.write(0..2000);
        rig.put(0..8, 5);
        assert!(rig.flushes());
        rig.take_traffic();
        rig.put(4..7, 6);
        assert!(rig.flushes());
        let traffic = rig.take_traffic();
        assert_eq!(traffic.iter().map(|one| one.read_sectors).sum::<u64>(), 0);
        assert_eq!(traffic.iter().map(|one| one.written_sectors).sum::<u64>(), 3 * 16);
        rig.machine.crash();

        rig.machine.begin_open(&table_line(DEFAULT_CODE, "", rig.all & !lost), true);
        rig.machine.await_answer().unwrap();
        assert_eq!(rig.get(0..16)[..8], [5, 5, 5, 5, 6, 6, 6, 5]);
        rig.restart(rig.all & !lost);
        rig.restart(rig.all & !lost);
        assert_eq!(rig.get(0..8), [5, 5, 5, 5, 6, 6, 6, 5]);
        rig.check_range(8..2000);
    }
}

#[test]
fn an_old_copy_never_overrides_what_went_past_the_cache() {
    let mut rig = spinning(5, 8 * MIB);
    rig.write(0..2000);
    rig.put(0..8, 5);
    assert!(rig.flushes());
    rig.request(RequestKind::WriteZeroes, 0..8, &[]).unwrap();
    assert!(rig.flushes());
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.get(0..8), [0; 8]);
}

#[test]
fn a_record_that_no_member_has_whole_needs_force() {
    let mut rig = spinning(6, 8 * MIB);
    rig.write(0..2000);
    rig.put(0..8, 4);
    assert!(rig.flushes());
    rig.machine.world().history = Some(Vec::new());
    rig.put(8..16, 5);
    assert!(rig.flushes());
    let copies = rig.machine.world().history.take().unwrap();
    rig.put(16..24, 6);
    assert!(rig.flushes());
    rig.machine.crash();
    assert_eq!(copies.len(), 3);
    for (disk, pages) in copies {
        assert!(rig.flush_log().contains(&pages.start));
        rig.rot((disk, pages.start + 1));
    }
    assert!(rig.refusal("", rig.all).contains("the flush log is damaged"));
    rig.open_with("force", rig.all).unwrap();
    assert_eq!(rig.get(16..24), [6; 8]);
    assert!(!rig.status().doubtful_sectors.is_empty());
}

/// Overwrites 80 stripes, and runs until the journal is being written. Gives its writes.
fn begin_long_batch(rig: &mut Rig) -> Vec<(u8, Range<u64>)> {
    let sectors = 80 * STRIPE_SECTORS;
    rig.write(0..sectors);
    rig.put(0..sectors, 7);
    rig.machine.world().history = Some(Vec::new());
    rig.machine
        .issue(Extent { kind: RequestKind::Flush, sector: 0, sectors: 0, durable: false }, vec![]);
    let log = u64::from(rig.frame.area_pages)..rig.frame.data_page();
    let in_log = |(_, pages): &(u8, Range<u64>)| log.contains(&pages.start);
    rig.machine
        .run_until("a batch", |machine| machine.world().history.iter().flatten().any(in_log));
    let history = rig.machine.world().history.take().unwrap();
    history.into_iter().filter(in_log).collect()
}

#[test]
fn a_long_batch_is_old_or_new_after_a_cut_and_two_lost_members() {
    let mut long_batches = 0;
    for seed in 0..16 {
        let mut rig = spinning(seed, 8192 * MIB);
        let pages: u64 = begin_long_batch(&mut rig).iter().map(|(_, at)| at.end - at.start).sum();
        long_batches += u64::from(pages > 6 * 600);
        rig.steps(seed * seed * 2);
        rig.machine.crash();
        rig.open(rig.all & !(0b11 << (seed % 5)));
        for stripe in (0..80).map(|stripe| stripe * STRIPE_SECTORS..(stripe + 1) * STRIPE_SECTORS) {
            if rig.get(stripe.clone()) != [7; STRIPE_SECTORS as usize] {
                rig.check_range(stripe);
            }
        }
    }
    assert!(long_batches >= 8, "only {long_batches} batches were long");
}

#[test]
fn a_long_record_that_has_rotted_is_made_anew() {
    let mut completed = 0;
    for seed in 0..4 {
        let mut rig = spinning(seed, 8192 * MIB);
        let records = begin_long_batch(&mut rig);
        let data = rig.frame.data_page();
        rig.machine.run_until("a write in place", |machine| {
            machine.world().exposed().iter().any(|place| place.page >= data)
        });
        rig.machine.crash();
        let pages: u64 = records.iter().map(|(_, at)| at.end - at.start).sum();
        for disk in [1, 4] {
            let first = records.iter().find(|&&(other, _)| other == disk).unwrap().1.start;
            rig.rot((disk, first));
        }
        rig.open(rig.all);
        assert_eq!(rig.status().health, Health::Healthy);
        assert_eq!(*rig.status().doubtful_sectors, []);
        rig.restart(rig.all & !bit(0u8) & !bit(2u8));
        let new = rig.get(0..80 * STRIPE_SECTORS).iter().filter(|&&tag| tag == 7).count() as u64;
        assert_eq!(new, (pages / 6 - 1) / 16 * STRIPE_SECTORS);
        completed += u64::from(pages > 6 * 600);
    }
    assert!(completed > 0);
}

#[test]
fn a_first_write_sends_few_sectors_to_members_that_can_zero() {
    for refuses in [false, true] {
        let mut rig = Rig::new(7, DEFAULT_CODE, "", 8, 16 * MIB);
        for disk in &mut rig.machine.world().disks {
            (disk.can_zero, disk.faults.refuses_zeroes) = (true, refuses);
        }
        rig.take_traffic();
        // One in each stripe, each at another position.
        let sectors = |stripe: u64| stripe * 97 * 8..stripe * 97 * 8 + 8;
        (0..64).for_each(|stripe| rig.put(sectors(stripe), 7));
        assert!(rig.flushes());
        let each = rig.written_sectors() / (64 * 8);
        assert!(if refuses { each >= 128 } else { each < 20 }, "{each} sectors a sector");
        assert_eq!(rig.status().health, Health::Healthy);
        rig.run("scrub");
        assert_eq!(rig.status().last_scrub.unwrap().mismatches, 0);
        assert_eq!(rig.get(0..96 * 8), [vec![7; 8], vec![0; 95 * 8]].concat());
    }
}

#[test]
fn a_flush_log_that_is_wiped_from_all_its_keepers_leaves_doubt() {
    let outcomes = [2, 6].map(|wiped| {
        let mut rig = spinning(1, 8 * MIB);
        rig.write(0..2000);
        rig.machine.wait(11_000);
        rig.put(0..8, 7);
        assert!(rig.flushes());
        rig.machine.crash();
        for disk in rig.machine.world().disks.iter_mut().take(wiped) {
            (0..rig.frame.area_pages).for_each(|page| disk.poke(page.into(), [0; 8]));
        }
        rig.open(rig.all);
        (rig.get(0..8) == [7; 8], rig.status().doubtful_sectors.is_empty())
    });
    assert_eq!(outcomes, [(true, true), (false, false)]);
}
