// SPDX-License-Identifier: GPL-2.0
//! The engine on simulated disks: random lives, directed scenarios and fuzzing.

mod cache;
mod cancel;
mod checksum_edges;
mod checksums;
mod cuts;
mod format;
mod fuzz;
mod growth;
mod harm;
mod host;
mod lives;
mod membership;
mod names;
mod orderings;
mod rebuild;
mod reshape;
mod rig;
mod rot;
mod routes;
mod salvage;
mod stalls;
mod trust;
mod windows;
