// SPDX-License-Identifier: GPL-2.0
//! What the administrator and the host ask of a running array: commands, status and sleep.

pub mod commands;
pub mod notes;
pub mod report;
pub mod sleep;
pub mod watcher;
