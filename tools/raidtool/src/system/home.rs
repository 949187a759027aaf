// SPDX-License-Identifier: GPL-2.0
//! Which machine an array belongs to.

use ecraid_base::xxh64;
use ecraid_engine::format::Home;
use std::fs;

/// Keeps the hashes apart from those that other programs make of the same machine id.
const SEED: u64 = u64::from_le_bytes(*b"ecraid@h");

/// Where an array comes from, the nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Own,
    /// The array or this machine does not say.
    Unknown,
    Foreign,
}

/// This machine.
pub fn here() -> Home {
    let hash = |path| {
        let text = fs::read_to_string(path).unwrap_or_default();
        match text.trim() {
            "" | "uninitialized" | "(none)" | "localhost" => 0,
            word => xxh64(word.as_bytes(), SEED),
        }
    };
    Home { machine: hash("/etc/machine-id"), host: hash("/proc/sys/kernel/hostname") }
}

impl Origin {
    /// That of an array with this `home`.
    pub fn of(home: Home) -> Self {
        Self::between(home, here())
    }

    /// Host names change, so they count only for want of a machine id.
    fn between(home: Home, here: Home) -> Self {
        let pairs = [(home.machine, here.machine), (home.host, here.host)];
        match pairs.into_iter().find(|&(its, ours)| its != 0 && ours != 0) {
            Some((its, ours)) if its == ours => Self::Own,
            Some(_) => Self::Foreign,
            None => Self::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Home, Origin};

    #[test]
    fn the_machine_id_decides_and_the_host_name_stands_in() {
        for (machine, host, origin) in [
            (1, 3, Origin::Own),
            (3, 2, Origin::Foreign),
            (0, 2, Origin::Own),
            (0, 3, Origin::Foreign),
            (0, 0, Origin::Unknown),
        ] {
            let (one, other) = (Home { machine: 1, host: 2 }, Home { machine, host });
            assert_eq!([Origin::between(one, other), Origin::between(other, one)], [origin; 2]);
        }
    }
}
