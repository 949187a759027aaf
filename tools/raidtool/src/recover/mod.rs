// SPDX-License-Identifier: GPL-2.0
//! Gives members back the headers that a partition table, `wipefs` or `dd` has destroyed.
//!
//! [`Recovery::plan`] only reads. It finds the true body among the remains (`newest`), and which
//! member each device is (`seating`). A recovery then writes to the back areas, headers last,
//! and at the front it only removes what says that a device is something else.
//! The engine mends the fronts, and learns from their damage that the members need checking.

mod linear;
mod log;
mod maps;
mod newest;
mod plan;
mod proof;
mod remains;
mod samples;
mod seating;
mod solve;

use crate::offline::{self, Disk, FileHost, Patch};
use crate::system::signatures::{self, Signature};
use crate::terminal::{listed, note};
use anyhow::{ensure, Result};
use ecraid_engine::assemble::Probe;
use ecraid_engine::format::Role;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::slice;

/// What would make some devices an array again.
pub struct Recovery {
    /// The name in its metadata.
    pub name: String,
    /// The array's identity, which is a new one if no header was left.
    pub id: u128,
    /// Whether it was not stopped cleanly.
    pub is_dirty: bool,
    /// Whether no member that is up to date has a header.
    pub is_total: bool,
    repairs: Vec<Repair>,
    unharmed: Vec<PathBuf>,
}

/// What one device gets.
struct Repair {
    path: PathBuf,
    role: Option<Role>,
    labels: Vec<Signature>,
    contents: Vec<Patch>,
    header: Patch,
    /// Zeroes for a front header that says that the device was wiped.
    front: Option<Patch>,
}

/// Whether `path` holds metadata that a recovery could use.
pub fn has_remains(path: &Path) -> Result<bool> {
    Ok(!remains::find(&[path.into()])?.is_empty())
}

impl Recovery {
    /// Plans it for `paths`, unless none of them needs it. `name` picks among several arrays.
    /// `roles` is empty, or has the user's word for each path.
    pub fn plan(paths: &[PathBuf], name: Option<&str>, roles: &[Role]) -> Result<Option<Self>> {
        let (given, wanted) = (roles.len(), paths.len());
        ensure!(given == 0 || given == wanted, "--roles has {given} roles for {wanted} devices");
        ensure!(BTreeSet::from_iter(roles).len() == given, "--roles has a role twice");
        plan::plan(paths, name, roles)
    }

    /// The same for a command, which may do without a recovery while some member has a header.
    pub(crate) fn offer(
        paths: &[PathBuf],
        name: Option<&str>,
        roles: &[Role],
    ) -> Result<Option<Self>> {
        let is_member = |path: &PathBuf| matches!(offline::probe(path), Ok(Probe::Member(_)));
        match Self::plan(paths, name, roles) {
            Err(error) if roles.is_empty() && paths.iter().any(is_member) => {
                note!("{error:#}");
                Ok(None)
            }
            outcome => outcome,
        }
    }

    /// The devices that it changes.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.repairs.iter().map(|repair| repair.path.as_path())
    }

    /// What has happened, and how to undo it.
    pub fn advice(&self) -> String {
        let members = self.paths().chain(self.unharmed.iter().map(PathBuf::as_path));
        let members: Vec<_> = members.map(|path| path.display().to_string()).collect();
        format!(
            "the headers on {} are damaged, and can be restored: raidtool assemble {} {} --force",
            listed(self.paths().map(Path::display)),
            self.name,
            members.join(" ")
        )
    }

    /// Each device that it changes, with its role.
    pub fn summary(&self) -> String {
        listed(self.repairs.iter().map(|Repair { path, role, .. }| match role {
            Some(role) => format!("{} (role {role})", path.display()),
            None => format!("{} (no role)", path.display()),
        }))
    }

    /// The members as they would be afterwards, read-only, starting with those that it changes.
    pub fn preview(&self) -> Result<FileHost> {
        let mended = self.repairs.iter().map(|repair| {
            let patches =
                repair.contents.iter().chain([&repair.header]).chain(&repair.front).cloned();
            Ok(Disk::read_only(&repair.path)?.seen_through(patches.collect()))
        });
        let unharmed = self.unharmed.iter().map(|path| Disk::read_only(path));
        FileHost::new(mended.chain(unharmed).collect::<Result<_>>()?)
    }

    /// Carries it out. If that is cut short, a new plan finishes the work.
    pub fn apply(&self) -> Result<()> {
        self.apply_while(|| true)
    }

    /// The same, but stops before the first write that `go_on` refuses.
    pub fn apply_while(&self, mut go_on: impl FnMut() -> bool) -> Result<()> {
        let disks = self.paths().map(Disk::writable).collect::<Result<Vec<_>>>()?;
        for repair in self.repairs.iter().filter(|repair| !repair.labels.is_empty()) {
            ensure!(go_on(), "the recovery was interrupted");
            signatures::wipe_only(&repair.path, &repair.labels)?;
        }
        // A header makes the id count, so by then every member must have its maps sealed with it.
        let steps: [fn(&Repair) -> &[Patch]; 3] =
            [|it| &it.contents, |it| slice::from_ref(&it.header), |it| it.front.as_slice()];
        for step in steps {
            for (repair, disk) in self.repairs.iter().zip(&disks) {
                for patch in step(repair) {
                    ensure!(go_on(), "the recovery was interrupted");
                    disk.apply(patch)?;
                }
            }
        }
        Ok(())
    }
}
