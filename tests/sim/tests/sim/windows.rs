// SPDX-License-Identifier: GPL-2.0
//! How a reshape's windows reach the members: in few long requests, and around bad sectors.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::Health;
use ecraid_engine::host::RequestKind;
use ecraid_sim::disk::Traffic;
use std::ops::Range;

/// The first member's traffic while `rig` takes in a disk.
fn grow(rig: &mut Rig, options: &str) -> Traffic {
    let line = format!("reshape add d{} {options}", rig.new_disk());
    rig.take_traffic();
    rig.run(&line);
    let traffic = rig.take_traffic()[0];
    rig.check();
    traffic
}

#[test]
fn neighbouring_stripes_are_read_in_one_request() {
    let mut rig =
        Rig::new(1, "crs", "parity 1 element_size 16k checksums off", 5, 32 * MIB).filled();
    let mut places = (0..).step_by(8).map(|sector| rig.places(sector)[0].0);
    let first = places.next();
    let strip_sectors = 8 + 8 * places.take_while(|&disk| Some(disk) == first).count() as u64;
    let traffic = grow(&mut rig, "parity 2");
    let sectors = traffic.read_sectors as f64 / traffic.reads as f64;
    assert!(sectors > 1.4 * strip_sectors as f64, "{sectors} a read, strips of {strip_sectors}");
}

#[test]
fn rotational_members_are_flushed_less_than_half_as_often() {
    for strategy in ["strategy minimal", "strategy restripe"] {
        let [solid, rotational] = [false, true].map(|rotational| {
            let mut rig = Rig::new(1, DEFAULT_CODE, "checksums off", 8, 256 * MIB);
            rig.write(0..rig.size_sectors() / 2);
            rig.machine.close();
            rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = rotational);
            rig.open_with("memory 24m", rig.all).unwrap();
            let line = format!("reshape add d{} {strategy}", rig.new_disk());
            rig.machine.world().disk(8).rotational = rotational;
            rig.take_traffic();
            rig.run(&line);
            let flushes = rig.take_traffic()[0].flushes;
            rig.check_range(0..rig.size_sectors() / 8);
            flushes
        });
        println!("{strategy}: {solid} and {rotational}");
        assert!(2 * rotational < solid, "{strategy}: {rotational} flushes, against {solid}");
    }
}

#[test]
fn a_growth_is_reported_as_done_only_once_the_members_say_so() {
    let mut rig = Rig::small(1, 5);
    rig.write(0..1024);
    rig.command(&format!("reshape add d{} strategy minimal", rig.new_disk()));
    let all = rig.machine.held_disks();
    rig.machine.run_until("the end", |machine| machine.status().job.is_none());
    let size = rig.size_sectors();
    rig.machine.crash();
    rig.open(all);
    assert_eq!(rig.size_sectors(), size);
}

#[test]
fn rot_in_a_merged_read_does_not_move() {
    let mut rig = Rig::small(1, 5).filled();
    let first = rig.frame.data_page() + 100;
    (first..first + 200).for_each(|page| rig.machine.world().disk(1).poke(page, [page; 8]));
    rig.run(&format!("reshape add d{} strategy minimal", rig.new_disk()));
    rig.check();
}

#[test]
fn a_merged_read_that_fails_is_made_again_a_stripe_at_a_time() {
    for (code, options) in [(DEFAULT_CODE, "strategy minimal"), ("crs", "parity 3")] {
        let mut rig = Rig::new(1, code, "", 5, 8 * MIB).filled();
        let first = rig.frame.data_page() + 100;
        rig.spoil(bit(1u8), first..first + 200);
        grow(&mut rig, options);
        let status = rig.status();
        assert_eq!((status.health, status.lost_sectors.len()), (Health::Healthy, 0));
        assert!(status.members.iter().any(|member| member.read_errors > 0));
        rig.run("scrub repair");
        rig.audit();
    }
}

/// The sectors that a write to `cached` and a growth in place just after it read together.
fn reads_in_place(code: &'static str, options: &str, cached: Range<u64>, is_flushed: bool) -> u64 {
    let mut rig = Rig::new(1, code, options, 6, 32 * MIB);
    rig.write(0..4096);
    rig.command("pause");
    rig.command(&format!("reshape add d{} strategy minimal", rig.new_disk()));
    let all = rig.machine.held_disks();
    rig.take_traffic();
    rig.write_unflushed(cached);
    if is_flushed {
        rig.request(RequestKind::Flush, 0..0, &[]).unwrap();
    }
    rig.run("resume");
    let reads = rig.take_traffic().iter().map(|disk| disk.read_sectors).sum();
    rig.audit();
    rig.restart(all & !bit(2u8) & !bit(6u8));
    rig.check_range(0..8192);
    reads
}

#[test]
fn growth_in_place_does_not_read_the_pages_that_the_write_cache_holds() {
    let arrays = [(DEFAULT_CODE, ""), ("rdp", "checksums off"), ("rdp", "element_size 16k")];
    for (code, options) in arrays {
        let saved = |cached: Range<u64>| {
            reads_in_place(code, options, cached.clone(), true)
                - reads_in_place(code, options, cached, false)
        };
        // It ends within a page, which must still be read.
        let sectors = saved(0..1019);
        println!("{code} {options}: {sectors} sectors fewer");
        assert!((128..1019).contains(&sectors) && sectors % 8 == 0, "{code}: {sectors}");
    }
}

#[test]
fn a_restripe_does_not_read_the_stripes_that_the_write_cache_holds() {
    const STRIPE_SECTORS: u64 = 4 * 128;
    let member_reads = |cached: u64| {
        let mut rig = Rig::plain(1, 6);
        rig.write(0..2 * STRIPE_SECTORS);
        rig.command("pause");
        rig.command(&format!("reshape add d{} strategy restripe", rig.new_disk()));
        let all = rig.machine.held_disks();
        if cached > 0 {
            rig.request(RequestKind::Write, 0..cached, &vec![7; cached as usize]).unwrap();
        }
        rig.take_traffic();
        rig.command("resume");
        rig.machine.run_until("a step", |machine| {
            machine.status().job.is_none_or(|job| job.done_bytes > 0)
        });
        let reads: u64 = rig.take_traffic().iter().map(|disk| disk.read_sectors).sum();
        rig.machine.finish_jobs();
        rig.restart(all & !bit(2u8));
        if cached > 0 {
            assert_eq!(
                rig.request(RequestKind::Read, 0..cached, &[]),
                Some(vec![7; cached as usize])
            );
        }
        rig.check_range(cached..3 * STRIPE_SECTORS);
        reads
    };
    let alone = member_reads(0);
    assert_eq!(member_reads(STRIPE_SECTORS), alone - 6 * 128);
    assert_eq!(member_reads(STRIPE_SECTORS - 1), alone);
}
