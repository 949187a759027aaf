// SPDX-License-Identifier: GPL-2.0
//! What the kernel needs of the engine: to stand still for sleep, and to heed a request's flags.

use crate::harm::PATIENCE_MS;
use crate::rig::Rig;
use ecraid_engine::control::Health;
use ecraid_engine::host::{Extent, RequestKind};
use ecraid_sim::disk::Traffic;

#[test]
fn a_frozen_job_stands_still_and_goes_on_after_the_thaw() {
    for lines in [
        &["scrub"][..],
        &["fail d0", "add d6"],
        &["reshape add d6"],
        &["reshape add d6 strategy restripe"],
    ] {
        let mut rig = Rig::small(1, 6).filled();
        rig.new_disk();
        rig.command("throttle 1m");
        lines.iter().for_each(|line| _ = rig.command(line));
        rig.steps(2000);
        rig.machine.freeze();
        rig.take_traffic();
        rig.machine.wait(PATIENCE_MS);
        assert_eq!(rig.take_traffic(), [Traffic::default(); 7], "{lines:?}");
        assert!(rig.status().job.unwrap().done_bytes > 0, "{lines:?}");
        rig.machine.thaw();
        rig.machine.finish_jobs();
        rig.audit();
    }
}

#[test]
fn a_thaw_fails_an_array_that_another_system_has_run() {
    let mut rig = Rig::small(1, 6).filled();
    rig.machine.freeze();
    let mut other = Rig::small(2, 6);
    other.machine.close();
    let swap_disks = |rig: &Rig, other: &Rig| {
        let (mut mine, mut theirs) = (rig.machine.world(), other.machine.world());
        std::mem::swap(&mut mine.disks, &mut theirs.disks);
        std::mem::swap(&mut mine.texts, &mut theirs.texts);
    };
    swap_disks(&rig, &other);
    other.open(rig.all);
    other.write(0..1000);
    other.machine.close();
    swap_disks(&rig, &other);
    let writes = rig.writes_in(|rig| {
        rig.machine.thaw();
        assert_eq!(rig.status().health, Health::Failed);
        assert_eq!(rig.request(RequestKind::Write, 0..8, &[1; 8]), None);
        rig.machine.close();
    });
    assert_eq!(writes, []);
}

#[test]
fn zeroes_that_must_not_unmap_free_no_space_even_beside_a_discard() {
    for seed in 0..20 {
        let mut rig = Rig::small(seed, 6);
        rig.write(0..4096);
        rig.restart(rig.all);
        let extent = |kind, sector| Extent { kind, sector, sectors: 2048, durable: false };
        rig.machine.issue_no_unmap(extent(RequestKind::WriteZeroes, 0));
        rig.machine.issue(extent(RequestKind::Discard, 2048), Vec::new());
        rig.take_traffic();
        rig.machine.run_until("both", |machine| machine.requests_in_flight() == 0);
        let discarded: Vec<_> = rig.take_traffic().iter().map(|it| it.discarded_sectors).collect();
        assert_eq!(discarded, [512; 6]);
        assert_eq!(rig.request(RequestKind::Read, 0..4096, &[]), Some(vec![0; 4096]));
    }
}
