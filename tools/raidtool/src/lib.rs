// SPDX-License-Identifier: GPL-2.0
//! The commands of `raidtool`.
#![forbid(unsafe_code)]

mod advice;
pub mod cli;
pub mod codes;
mod commands;
mod names;
pub mod offline;
pub mod recover;
mod report;
mod running;
pub mod system;
mod terminal;

pub use commands::run;
