// SPDX-License-Identifier: GPL-2.0
//! The random simulation, and proof that it notices what it should.

use ecraid_engine::code::Family;
use ecraid_sim::{simulate, Failure, Options, Sabotage, Tally};
use std::ops::Range;

fn run(seeds: impl Iterator<Item = u64>) -> Tally {
    seeds.fold(Tally::default(), |mut tally, seed| {
        tally.add(&simulate(seed, Options::default()).unwrap_or_else(|error| panic!("{error}")));
        tally
    })
}

#[test]
fn every_code_lives_through_a_seed() {
    assert!(run(0..Family::BUILT_IN.len() as u64 + 1).all_crashes() > 100);
}

#[test]
#[ignore = "needs a release build, which make test gives it"]
fn ten_thousand_crashes_over_all_codes_lose_nothing() {
    const SEEDS: Range<u64> = 0..480;
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let shares: Vec<_> = (0..threads)
        .map(|thread| std::thread::spawn(move || run(SEEDS.skip(thread).step_by(threads))))
        .collect();
    let mut tally = Tally::default();
    shares.into_iter().for_each(|share| tally.add(&share.join().unwrap()));
    println!("{tally}");
    assert!(tally.all_crashes() >= 10_000);
    for family in Family::BUILT_IN.into_iter().chain([Family::Custom]) {
        assert!(tally.crashes[family.name()] >= 300, "{family} is seldom crashed");
    }
    let common = [
        "runs cut short in a reshape",
        "runs cut short in a rebuild",
        "runs cut short in a cancel",
        "reshapes cancelled",
        "growths that append",
        "outages",
        "lost ranges healed",
        "members rot",
        "disks hang",
        "disks spin up",
        "disks are slow",
        "members drop writes",
        "members misplace writes",
        "reads and changes that race",
        "changes that overlap in flight",
    ];
    let rare = [
        "lives with maps of several pages",
        "cuts that garble sectors",
        "cuts that leave sectors unreadable",
        "replacements cancelled",
        "freezes",
        "arrays made with members missing",
        "members abandoned",
        "members found slow",
        "starts that replay the flush log",
        "zeroes that must not unmap",
        "starts forced without need",
        "passing faults beyond tolerance",
        "lost ranges checked against the equations",
        "corruptions found",
        "corruptions beyond tolerance",
        "corruptions that a scrub names",
        "corruptions that meet a reshape with checksums",
        "corruptions that no member explains",
        "corruptions that meet writes",
        "corruptions that meet a rebuild",
        "corruptions that meet a restripe",
        "corruptions that meet a reshape in place",
        "members with an end overwritten",
        "starts with the first MiB of every member lost",
        "copies offered at add",
        "copies offered at assembly",
        "copies smeared over time",
        "twins refused",
        "members that catch up",
        "bad pages beside members that catch up",
        "starts that need members which had dropped out",
        "logs damaged within tolerance",
        "logs damaged beyond tolerance",
        "bad sectors in a resync",
        "forced starts, dirty and degraded",
    ];
    for (events, least) in [(&common[..], 20), (&rare[..], 2)] {
        for event in events {
            assert!(tally.events.get(event) >= Some(&least), "too few {event}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7..8), run(7..8));
    assert_ne!(run(7..8).fingerprint, run(19..20).fingerprint);
}

/// The first failure under `sabotage` in which the array gives wrong data.
fn wrong_data_under(sabotage: Sabotage) -> Failure {
    let options = Options { sabotage: Some(sabotage), ..Options::default() };
    let mut failures = (0..24).filter_map(|seed| simulate(seed, options).err());
    let failure = failures.find(|failure| failure.message.starts_with("wrong data")).unwrap();
    assert_eq!(simulate(failure.seed, options).as_ref(), Err(&failure), "it does not replay");
    failure
}

#[test]
fn dropped_flushes_are_caught() {
    run(std::iter::once(wrong_data_under(Sabotage::DropFlushes).seed));
}

#[test]
fn dropped_fua_is_caught() {
    run(std::iter::once(wrong_data_under(Sabotage::DropFua).seed));
}

#[test]
fn a_lost_replay_is_caught() {
    run(std::iter::once(wrong_data_under(Sabotage::LoseLog).seed));
}
