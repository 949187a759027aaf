// SPDX-License-Identifier: GPL-2.0
//! Random chains of reshapes. The model checks every address and parity after each step.

use crate::model::{Array, Geometry, Random};
use ecraid_engine::code::{Code, CodeRequest, Family, Order};
use ecraid_engine::control::Strategy;
use ecraid_engine::layout::Method;

fn random_code(random: &mut Random, now: Option<&Code>, disks: usize) -> Option<Code> {
    let parity = (random.below(3) == 0).then(|| random.pick(&[2, 3]));
    match now.filter(|_| random.below(4) > 0) {
        Some(now) => now.resized(disks, parity, 1).or_else(|_| now.resized(disks, None, 1)).ok(),
        None => Code::build(&CodeRequest::new(random.pick(&Family::BUILT_IN), disks)).ok(),
    }
}

fn random_array(random: &mut Random) -> Array {
    loop {
        let disks = 4 + random.below(5);
        let Some(code) = random_code(random, None, disks) else { continue };
        let element_pages = random.pick(&[1, 1, 2]);
        let geometry = Geometry {
            order: random.pick(&[Order::Strip, Order::Row]),
            element_pages,
            slot_pages: random.pick(&[96, 120, 131]) * element_pages,
            bands: 1 + random.below(7) as u32,
        };
        return Array::new(code, geometry);
    }
}

fn write_some(array: &mut Array, random: &mut Random) {
    if random.below(4) == 0 {
        return array.fill();
    }
    for _ in 0..random.below(6) {
        let start = random.below(array.pages() as usize) as u64;
        array.write(start..array.pages().min(start + 1 + random.below(200) as u64));
    }
}

/// Takes one random step, which must be possible if the code exists. Returns how data moved.
fn step(array: &mut Array, random: &mut Random) -> Option<Method> {
    if random.below(8) == 0 {
        array.enlarge(array.layout.slots.bands() + 1 + random.below(2) as u32);
    }
    let disks = (array.roles().len() + random.pick(&[0, 1, 2, 3, 3, 3, 4]) - 2).clamp(4, 11);
    let code = random_code(random, Some(&array.layout.code), disks)?;
    let mut roles = array.roles_for(disks.max(array.roles().len()) + random.below(6) / 5);
    while roles.len() > disks {
        roles.remove(random.pick(&[0, roles.len() / 2, roles.len() - 1]));
    }
    if random.below(2) == 0 {
        if let Ok(proposal) = array.propose(&code, &roles, None, Strategy::Append) {
            assert_eq!(array.carry_out(proposal).rewritten_cells, 0);
            return None;
        }
    }
    let most = array.most_pages(&code);
    let size = match random.below(6) {
        0 => most - random.below(most as usize / 3) as u64,
        1 => most.min(array.pages()),
        _ => most,
    };
    let strategy = random.pick(&[Strategy::Minimal, Strategy::Minimal, Strategy::Restripe]);
    let outcome = array.carry_out(array.propose(&code, &roles, Some(size), strategy).unwrap());
    assert_eq!(array.pages(), size);
    outcome.method
}

#[test]
fn random_chains_keep_every_address_and_parity() {
    let mut methods = Vec::new();
    for seed in 0..120 {
        let mut random = Random(seed);
        let mut array = random_array(&mut random);
        for _ in 0..10 {
            write_some(&mut array, &mut random);
            methods.push(step(&mut array, &mut random));
        }
    }
    for method in [Method::InPlace, Method::Forward, Method::Backward] {
        assert!(methods.iter().filter(|&&used| used == Some(method)).count() > 100, "{method:?}");
    }
}

#[test]
fn long_chains_keep_few_runs() {
    for seed in 1000..1003 {
        let mut random = Random(seed);
        let mut array = random_array(&mut random);
        for number in 0..150 {
            write_some(&mut array, &mut random);
            step(&mut array, &mut random);
            let runs = array.layout.runs.list().len();
            assert!(runs <= 48, "{runs} runs after step {number} of seed {seed}");
        }
    }
}
