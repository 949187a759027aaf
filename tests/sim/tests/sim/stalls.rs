// SPDX-License-Identifier: GPL-2.0
//! Members that hang, are slow, or are unplugged while nothing happens.

use crate::rig::Rig;
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::host::{DiskId, Extent, RequestKind};
use std::ops::Range;

const MINUTE_MS: u64 = 60_000;
const DAY_MS: u64 = 24 * 60 * MINUTE_MS;

fn read(sectors: Range<u64>) -> Extent {
    let (sector, sectors) = (sectors.start, (sectors.end - sectors.start) as u32);
    Extent { kind: RequestKind::Read, sector, sectors, durable: false }
}

impl Rig {
    fn now_ms(&self) -> u64 {
        self.machine.world().now_ms
    }

    fn wake_up(&mut self, disk: DiskId) {
        self.machine.world().disk(disk).faults = Default::default();
        self.machine.watch_for(2000);
    }

    /// Makes the member that has sector 0 slow, and reads until the array knows.
    fn slow_first(&mut self) -> DiskId {
        let (disk, _) = self.places(0)[0];
        self.check();
        self.machine.watch_for(1100);
        self.machine.world().delay(disk, 1000);
        for _ in 0..6 {
            self.check_range(0..8);
            self.machine.watch_for(100);
        }
        assert!(self.member(disk).conduct.slow);
        disk
    }
}

#[test]
fn a_hung_member_is_evicted_at_the_deadline_and_returns_once_drained() {
    for seed in 0..6 {
        let mut rig = Rig::small(seed, 5).filled();
        rig.machine.world().hang(2, DAY_MS);
        let start_ms = rig.now_ms();
        rig.write(0..4000);
        rig.command("locate 0");
        assert!((MINUTE_MS..2 * MINUTE_MS).contains(&(rig.now_ms() - start_ms)));
        assert_eq!(rig.state(2), Some(MemberState::Failed));
        assert!(rig.member(2).conduct.hung && rig.machine.world().has_orphans(2));

        // What it still has to write is now outdated.
        rig.write(0..8000);
        rig.check();
        let refusal = rig.machine.command("add d2").unwrap_err();
        assert_eq!(refusal.summary, "device is hung");
        rig.wake_up(2);
        assert!(!rig.member(2).conduct.hung);
        rig.run("add d2");
        assert!(rig.has_logged("d2 is back and catches up"));
        rig.audit();
        assert_eq!(rig.member(2).checksum_errors, 0);
    }
}

#[test]
fn a_disk_that_spins_up_is_neither_hung_nor_slow() {
    let mut rig = Rig::small(1, 5).filled();
    for _ in 0..4 {
        rig.machine.world().hang(2, 30_000);
        rig.check();
        rig.machine.watch_for(MINUTE_MS);
    }
    assert_eq!(rig.status().health, Health::Healthy);
    assert!(!rig.has_logged("hung") && !rig.has_logged("slow"));
}

#[test]
fn the_deadline_is_stored_and_can_be_off() {
    let mut rig = Rig::small(2, 5).filled();
    for bad in ["deadline 0", "deadline 86401", "deadline soon", "deadline"] {
        assert!(rig.machine.command(bad).is_err(), "{bad}");
    }
    rig.command("deadline off");
    rig.restart(rig.all);
    assert_eq!(rig.status().deadline_seconds, None);
    rig.machine.world().hang(2, 10 * MINUTE_MS);
    rig.write(0..4000);
    assert_eq!(rig.status().health, Health::Healthy);

    rig.command("deadline 10");
    rig.restart(rig.all);
    rig.machine.world().hang(2, 40_000);
    rig.write(0..4000);
    assert_eq!(rig.state(2), Some(MemberState::Failed));
}

#[test]
fn failing_a_hung_member_by_hand_does_not_wait_for_it() {
    let mut rig = Rig::small(3, 5).filled();
    rig.command("deadline off");
    rig.machine.world().hang(2, DAY_MS);
    let write = Extent { kind: RequestKind::Write, sectors: 4000, durable: true, ..read(0..0) };
    rig.machine.issue(write, vec![7; 4000]);
    rig.machine.watch_for(5000);
    assert_eq!(rig.machine.requests_in_flight(), 1);
    rig.command("fail d2");
    rig.machine.run_until("the write", |machine| machine.requests_in_flight() == 0);
    assert!(!rig.machine.take_ended()[0].failed);
    assert_eq!(rig.request(RequestKind::Read, 0..4000, &[]), Some(vec![7; 4000]));
    rig.command("remove d2");
    rig.machine.close();
    assert!(rig.now_ms() < DAY_MS);
}

#[test]
fn a_member_that_cannot_be_spared_is_waited_for() {
    let mut rig = Rig::small(4, 5).filled();
    (0..2).for_each(|disk| _ = rig.command(&format!("fail d{disk}")));
    rig.machine.world().hang(2, 5 * MINUTE_MS);
    rig.machine.issue(read(0..8000), Vec::new());
    rig.machine.watch_for(2 * MINUTE_MS);
    assert!(rig.member(2).conduct.hung && rig.has_logged("the array must wait"));
    assert_eq!(
        rig.machine.command("fail d2").unwrap_err().summary,
        "the array cannot do without it"
    );
    assert_eq!(rig.machine.requests_in_flight(), 1);
    rig.check();
    assert_eq!(rig.state(2), Some(MemberState::Active));
}

#[test]
fn members_that_hang_together_are_all_kept() {
    let mut rig = Rig::small(5, 5).filled();
    (0..5).for_each(|disk| rig.machine.world().hang(disk, 5 * MINUTE_MS));
    rig.check();
    assert_eq!(rig.status().health, Health::Healthy);
}

/// Without checksums, nothing but the recall keeps what the read brings from its user.
#[test]
fn a_read_that_a_hung_member_has_holds_up_no_rebuild_and_is_done_again() {
    let mut rig = Rig::plain(6, 5).filled();
    let (disk, page) = rig.places(0)[0];
    let expected = rig.request(RequestKind::Read, 0..8, &[]).unwrap();
    let spare = rig.new_disk();
    rig.command(&format!("add d{spare}"));
    rig.machine.world().hang(disk, DAY_MS);
    rig.machine.issue(read(0..8), Vec::new());
    rig.machine.watch_for(2 * MINUTE_MS);
    rig.machine.finish_jobs();
    assert_eq!((rig.status().health, rig.machine.requests_in_flight()), (Health::Healthy, 1));
    rig.command(&format!("remove d{disk}"));

    rig.machine.world().disk(disk).poke(page, [1; 8]);
    rig.wake_up(disk);
    assert_eq!(rig.machine.take_ended()[0].data, expected);
    rig.machine.watch_for(2000);
    assert!(rig.machine.is_direct(read(0..8)));
}

#[test]
fn reads_go_around_a_slow_member_until_it_recovers() {
    for mut rig in [Rig::small(7, 5).filled(), Rig::plain(7, 5).filled()] {
        let disk = rig.slow_first();
        let status = rig.status();
        assert_eq!(status.health, Health::Healthy);
        assert_eq!(status.members.iter().filter(|member| member.conduct.slow).count(), 1);
        assert!(rig.member(disk).conduct.read_latency_us > Some(900_000));
        rig.take_traffic();
        let start_ms = rig.now_ms();
        rig.check();
        let trials = 1 + (rig.now_ms() - start_ms) / 5000;
        assert!(rig.take_traffic()[usize::from(disk)].read_sectors <= 8 * trials);

        rig.write(0..4000);
        rig.wake_up(disk);
        rig.machine.watch_for(20_000);
        assert!(!rig.member(disk).conduct.slow && rig.machine.is_direct(read(0..8)));
        rig.audit();
    }
}

#[test]
fn a_slow_member_is_read_where_the_others_cannot_stand_in() {
    let mut rig = Rig::small(8, 5).filled();
    let disk = rig.slow_first();
    let first = rig.frame.data_page();
    let others = (0..5).filter(|&other| other != disk).take(2).fold(0, |all, one| all | bit(one));
    rig.spoil(others, first..first + 64);
    rig.check();
    assert!(rig.lost().is_empty());
}

#[test]
fn parity_that_is_known_to_be_wrong_does_not_stand_in_for_a_slow_member() {
    let mut rig = Rig::plain(9, 5).filled();
    for (disk, page) in rig.places(0).split_off(1) {
        rig.machine.world().disk(disk).poke(page, [page; 8]);
    }
    rig.run("scrub");
    assert!(rig.status().mismatches > 0);
    rig.slow_first();
    rig.check_range(0..8);
}

#[test]
fn a_member_that_is_unplugged_from_an_idle_array_is_noticed() {
    let mut rig = Rig::small(10, 5).filled();
    rig.machine.wait(20_000);
    rig.machine.world().unplug(2);
    rig.machine.watch_for(1200);
    assert_eq!(rig.state(2), Some(MemberState::Failed));
    let status = rig.status();
    assert!(status.dismissed.is_empty() && !status.table_line().to_string().contains(" d2"));
    rig.wake_up(2);
    rig.run("add d2");
    rig.audit();
}

#[test]
fn a_member_that_was_sent_away_is_remembered_until_it_is_added() {
    let mut rig = Rig::small(11, 5).filled();
    let ids = [1, 2].map(|disk| rig.member(disk).id.unwrap());
    rig.command("fail d2");
    rig.machine.world().unplug(1);
    rig.machine.watch_for(1200);
    rig.command("remove d1");
    rig.end_faults();
    rig.restart(rig.all);
    assert_eq!(*rig.status().dismissed, ids);
    rig.run("add d1");
    assert_eq!(*rig.status().dismissed, ids[1..]);
    rig.run("add d2");
    rig.restart(rig.all);
    assert!(rig.status().dismissed.is_empty());
}
