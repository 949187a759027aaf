// SPDX-License-Identifier: GPL-2.0
//! Checksums where two things meet: a crash, a reshape or a cut, and the loss of members.

use crate::checksums::regions;
use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::host::{DiskMask, RequestKind};
use ecraid_sim::content::{garbage, Tag};
use ecraid_sim::table_line;

fn open_read_only(rig: &mut Rig, disks: DiskMask) {
    rig.machine.begin_open(&table_line(rig.code, "", disks), true);
    rig.machine.await_answer().unwrap();
}

/// Every seventh page, read alone.
fn sample(rig: &mut Rig) -> Vec<Option<Vec<Tag>>> {
    let sectors = (0..rig.size_sectors() - 8).step_by(56);
    sectors.map(|sector| rig.request(RequestKind::Read, sector..sector + 8, &[])).collect()
}

/// How many pages of the sample fail, and how many are not as in `right`.
fn failing_and_wrong(rig: &mut Rig, right: &[Option<Vec<Tag>>]) -> (usize, usize) {
    let found = sample(rig);
    let wrong = found.iter().zip(right).filter(|(found, right)| found.is_some() && found != right);
    (found.iter().filter(|page| page.is_none()).count(), wrong.count())
}

/// Stops the array, and counts the reads that fail without each `count` neighbouring members.
fn failing_without(rig: &mut Rig, count: usize) -> Vec<usize> {
    let held: Vec<_> = ones(rig.machine.held_disks()).collect();
    let all = rig.machine.held_disks();
    rig.machine.close();
    let without = |first: usize| {
        let gone = held.iter().cycle().skip(first).take(count);
        open_read_only(rig, gone.fold(all, |disks, &disk| disks & !bit(disk)));
        let pages = (0..rig.size_sectors().min(1 << 16) - 8).step_by(56);
        let failing = pages.filter(|&sector| !rig.reads_right(sector..sector + 8)).count();
        rig.machine.close();
        failing
    };
    (0..held.len()).map(without).collect()
}

fn assert_none_fail(failing: &[Vec<usize>]) {
    assert!(failing.iter().flatten().all(|&count| count == 0), "{failing:?}");
}

#[test]
fn a_read_only_start_after_a_crash_serves_no_page_that_nothing_vouches_for() {
    let outcomes = [false, true].map(|crashes| {
        let mut rig = Rig::small(1, 6).filled();
        let ((slots, table), right) = (regions(&rig), sample(&mut rig));
        rig.machine.wait(20_000);
        match crashes {
            true => rig.machine.crash(),
            false => rig.machine.close(),
        }
        for page in slots.start..table.end {
            rig.machine.world().disks[2].poke(page, garbage(page));
        }
        open_read_only(&mut rig, 0b111100);
        failing_and_wrong(&mut rig, &right)
    });
    assert!(outcomes.iter().all(|&(_, wrong)| wrong == 0), "{outcomes:?}");
}

#[test]
fn a_reshape_that_is_cancelled_before_its_first_stripe_keeps_the_sums() {
    let failing = [3].map(|count| {
        let mut rig = Rig::new(2, DEFAULT_CODE, "", 5, 16 * MIB).filled();
        let added: Vec<_> = (0..count).map(|_| rig.new_disk()).collect();
        let adds: String = added.iter().map(|disk| format!(" add d{disk}")).collect();
        rig.command("throttle 16k");
        rig.command(&format!("reshape{adds} strategy restripe"));
        // The throttle leaves the job idle between the table's chunks.
        let table = regions(&rig).1;
        let before = rig.machine.world().disks.clone();
        let new = usize::from(added[0]);
        rig.machine.run_until("a chunk's move", |machine| {
            let disk = &machine.world().disks[new];
            table.clone().any(|page| disk.peek(page) != before[new].peek(page))
        });
        rig.machine.wait(7000);
        rig.command("pause");
        rig.command("reshape cancel");
        // A large array's sums are not all in memory either.
        rig.restart(rig.machine.held_disks());
        rig.command("throttle auto");
        rig.run("resume");
        failing_without(&mut rig, 2)
    });
    assert_none_fail(&failing);
}

#[test]
fn more_parity_on_the_same_members_gets_more_copies_of_the_sums() {
    let failing = [8 * MIB].map(|bytes| {
        let mut rig = Rig::new(3, "crs", "parity 1", 6, bytes);
        rig.write(0..16384);
        if let Err(refusal) = rig.machine.command("reshape parity 2 size 10m") {
            assert!(refusal.to_string().contains("checksums"), "{refusal}");
            return Vec::new();
        }
        rig.machine.finish_jobs();
        failing_without(&mut rig, 2)
    });
    assert_none_fail(&failing);
}

#[test]
fn more_parity_on_an_added_member_gets_more_copies_of_the_sums_or_is_refused() {
    let failing = [8 * MIB, 200 * MIB].map(|bytes| {
        let mut rig = Rig::new(4, "crs", "parity 1", 4, bytes);
        rig.write(0..16384);
        let new = rig.new_disk();
        if let Err(refusal) = rig.machine.command(&format!("reshape add d{new} parity 2")) {
            assert!(refusal.to_string().contains("checksums"), "{refusal}");
            return Vec::new();
        }
        rig.machine.finish_jobs();
        failing_without(&mut rig, 2)
    });
    assert_none_fail(&failing);
}

/// Cuts the power when most copies of an index are being written, and garbles those.
fn garble_an_index(seed: u64) -> Rig {
    let mut rig = Rig::small(seed, 6).filled();
    let table = regions(&rig).1;
    rig.machine.wait(20_000);
    rig.write(0..8);
    let mut exposed = Vec::new();
    rig.machine.run_until("the block's write", |machine| {
        exposed = machine.world().exposed();
        exposed.retain(|write| write.page == table.start);
        exposed.len() >= 2
    });
    rig.machine.crash();
    for write in exposed {
        let noise = garbage(write.page << 6 | u64::from(write.disk));
        rig.machine.world().disk(write.disk).poke(write.page, noise);
    }
    rig
}

#[test]
fn a_cut_that_garbles_an_index_leaves_the_array_its_tolerance() {
    let mut rig = garble_an_index(5);
    rig.open(rig.all);
    rig.machine.finish_jobs();
    assert_none_fail(&[failing_without(&mut rig, 2)]);
}

/// Cuts the power, and leaves the logs of `disks` with `pages` that fail reads.
fn cut_and_spoil_logs(rig: &mut Rig, disks: DiskMask, pages: u64) {
    rig.machine.crash();
    let first = u64::from(rig.frame.area_pages);
    rig.spoil(disks, first..first + pages);
}

#[test]
fn a_log_in_doubt_lets_no_rotten_page_pass() {
    let outcomes = [0b111110, 0b111100].map(|disks| {
        let mut rig = Rig::small(6, 6).filled();
        let ((slots, _), right) = (regions(&rig), sample(&mut rig));
        rig.machine.wait(20_000);
        cut_and_spoil_logs(&mut rig, disks, 1);
        slots.for_each(|page| rig.machine.world().disks[2].poke(page, garbage(page)));
        rig.open(disks);
        rig.machine.finish_jobs();
        assert!(!rig.status().doubtful_sectors.is_empty());
        let (failing, wrong) = failing_and_wrong(&mut rig, &right);
        (failing > 0, wrong)
    });
    assert_eq!(outcomes, [(false, 0), (true, 0)]);
}

#[test]
fn a_write_that_outlives_its_log_is_served_if_parity_vouches_for_it() {
    let reads = [0b111111, 0b111110, 0b111100].map(|disks| {
        let mut rig = Rig::small(7, 6).filled();
        rig.command("write_cache off");
        rig.restart(rig.all);
        rig.write(0..4096);
        let ((slots, _), before) = (regions(&rig), rig.machine.world().disks.clone());
        cut_and_spoil_logs(&mut rig, disks, 150);
        // The members' caches had reached the platters in time, and the sums had not left memory.
        for (disk, before) in rig.machine.world().disks.iter_mut().zip(before) {
            slots.clone().for_each(|page| disk.poke(page, before.peek(page)));
        }
        rig.open_with("force", disks).unwrap();
        assert!(!rig.status().doubtful_sectors.is_empty());
        rig.check_range(8192..rig.size_sectors());
        rig.reads_right(0..4096)
    });
    assert_eq!(reads, [true, true, false]);
}
