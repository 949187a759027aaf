//! The engine on simulated disks: random lives, directed scenarios and fuzzing.

mod format;
mod fuzz;
mod lives;
mod membership;
mod orderings;
mod rebuild;
mod reshape;
mod rig;
