// SPDX-License-Identifier: GPL-2.0
//! Runs the real engine on simulated disks. Everything follows from a seed.
//!
//! [`Machine`] is the computer, for directed tests. [`simulate`] puts one through a random life.
#![forbid(unsafe_code)]

pub mod atlas;
pub mod content;
mod cpus;
mod cut;
pub mod disk;
mod host;
mod machine;
mod model;
mod random;
mod run;
mod stall;
mod tags;
mod world;

pub use cut::{Exposed, Harm};
pub use host::SimHost;
pub use machine::{table_line, Ended, Machine};
pub use random::Random;
pub use run::{places, simulate, Failure, Options, Tally};
pub use world::{Sabotage, World};
