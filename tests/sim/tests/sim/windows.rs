// SPDX-License-Identifier: GPL-2.0
//! How a reshape's windows reach the members: in few long requests, and around bad sectors.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::Health;
use ecraid_sim::disk::Traffic;

/// The first member's traffic while `rig` takes in a disk.
fn grow(rig: &mut Rig, options: &str) -> Traffic {
    let line = format!("reshape add d{} {options}", rig.new_disk());
    rig.take_traffic();
    rig.run(&line);
    let traffic = rig.take_traffic()[0];
    rig.audit();
    traffic
}

#[test]
fn neighbouring_stripes_are_read_in_one_request() {
    let mut rig = Rig::new(1, "crs", "element_size 4k", 5, 32 * MIB).filled();
    let mut places = (0..).step_by(8).map(|sector| rig.places(sector)[0].0);
    let first = places.next();
    let strip_sectors = 8 + 8 * places.take_while(|&disk| Some(disk) == first).count() as u64;
    let traffic = grow(&mut rig, "parity 3");
    let sectors = traffic.read_sectors as f64 / traffic.reads as f64;
    assert!(sectors > 1.4 * strip_sectors as f64, "{sectors} a read, strips of {strip_sectors}");
}

#[test]
fn rotational_members_are_flushed_about_once_a_band_or_less() {
    for (strategy, most_flushes) in [("minimal", 12), ("restripe", 45)] {
        let mut rig = Rig::new(1, DEFAULT_CODE, "", 8, 128 * MIB).filled();
        rig.machine.close();
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = true);
        rig.open_with("memory 24m", rig.all).unwrap();
        let flushes = grow(&mut rig, &format!("strategy {strategy}")).flushes;
        assert!(flushes <= most_flushes, "{strategy}: {flushes} flushes");
    }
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
    }
}
