// SPDX-License-Identifier: GPL-2.0
//! All of raidtool that needs no kernel module.

mod contents;
mod images;
mod recover;
mod rescue;
mod usage;

use std::ffi::OsStr;
use std::process::{Command, Output};

fn raidtool(words: impl IntoIterator<Item: AsRef<OsStr>>) -> Output {
    Command::new(env!("CARGO_BIN_EXE_raidtool")).args(words).output().unwrap()
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_refused(output: Output, status: i32, cause: &str) {
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{complaint}");
    assert!(complaint.contains(cause), "no {cause:?} in: {complaint}");
}
