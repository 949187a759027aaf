// SPDX-License-Identifier: GPL-2.0
//! The command line.

use crate::{assert_refused, raidtool, succeeded};
use clap::CommandFactory;
use raidtool::cli::Cli;

#[test]
fn the_definition_is_consistent() {
    Cli::command().debug_assert();
}

#[test]
fn wrong_usage_exits_with_2() {
    for (line, cause) in [
        ("frobnicate", "frobnicate"),
        ("create r", "<DEV>"),
        ("create r a --code rdp --code-file f", "cannot be used with"),
        ("create r a --order diagonal", "strip, row"),
        ("create r a --element-size 4q", "not a size"),
        ("assemble", "--scan"),
        ("assemble r --scan", "cannot be used with"),
        ("assemble --scan --force", "cannot be used with"),
        ("stop", "--all"),
        ("scrub r --repair --cancel", "cannot be used with"),
        ("scrub r --recompute-parity", "--repair"),
        ("set r", "--consistency"),
        ("throttle r fast", "not a size"),
        ("locate r 99999999999999999999", "not a size"),
        ("extract a", "--output"),
    ] {
        assert_refused(raidtool(line.split(' ')), 2, cause);
    }
}

#[test]
fn bad_input_exits_with_1_and_names_the_cause() {
    for (line, cause) in [
        ("create r /dev/null --code nonesuch", "unknown code"),
        ("create r /dev/null --code H-Code", "/dev/null is not a block device"),
        ("create r /nonexistent", "cannot find /nonexistent"),
        ("create /dev/null /dev/zero", "name comes first"),
        ("create a/b /dev/null", "bad name"),
        ("assemble r /dev/null", "not a block device"),
        ("examine /nonexistent", "/nonexistent"),
        ("examine /", "neither a block device nor an image file"),
    ] {
        assert_refused(raidtool(line.split(' ')), 1, cause);
    }
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let directory = tempfile::tempdir().unwrap();
    succeeded(raidtool(["manpages", directory.path().to_str().unwrap()]));
    let completions = succeeded(raidtool(["completions", "bash"]));
    for command in Cli::command().get_subcommands() {
        let page = directory.path().join(format!("raidtool-{}.8", command.get_name()));
        assert_eq!(page.exists(), !command.is_hide_set(), "{page:?}");
        assert!(completions.contains(command.get_name()));
    }
    assert!(directory.path().join("raidtool.8").exists());
    assert!(directory.path().join("raidtool-code-show.8").exists());
}
