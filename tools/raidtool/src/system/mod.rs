// SPDX-License-Identifier: GPL-2.0
//! The running system: block devices, what they hold, and device-mapper.

pub mod block;
pub mod footprint;
pub mod home;
pub mod identity;
pub mod mapper;
mod partitions;
pub mod reach;
pub mod signatures;
mod targets;
pub mod udev;

use anyhow::{Context, Result};
use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

/// Runs a system program to its end.
fn run(program: &str, configure: impl FnOnce(&mut Command) -> &mut Command) -> Result<Output> {
    let mut command = Command::new(program);
    configure(command.env("PATH", path()).env("LC_ALL", "C").stdin(Stdio::null()));
    command.output().with_context(|| format!("cannot run {program}"))
}

/// Where a system program is, if it is installed.
pub fn find_program(name: &str) -> Option<PathBuf> {
    env::split_paths(&path()).map(|directory| directory.join(name)).find(|path| path.is_file())
}

/// System programs are often missing from the PATH of cron and of users.
fn path() -> OsString {
    let mut path = env::var_os("PATH").filter(|path| !path.is_empty()).unwrap_or("/usr/bin".into());
    path.push(":/usr/sbin:/sbin");
    path
}

/// What a program said on standard error.
fn complaint(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).trim().to_owned()
}
