// SPDX-License-Identifier: GPL-2.0
//! Filesystems, partition tables and other RAID on a disk, as util-linux sees them.

use super::{complaint, partitions, run};
use crate::offline::Disk;
use anyhow::{ensure, Context, Result};
use ecraid_engine::format::{Header, HeaderError};
use serde::{de, Deserialize, Deserializer};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

#[derive(Deserialize)]
struct Listing {
    signatures: Vec<Signature>,
}

/// The mark of some format on a device.
#[derive(Clone, Deserialize)]
pub struct Signature {
    device: String,
    #[serde(rename = "type")]
    kind: String,
    usage: Option<String>,
    /// The byte at which its magic number lies.
    #[serde(deserialize_with = "hexadecimal")]
    pub offset: u64,
}

fn hexadecimal<'a, D: Deserializer<'a>>(input: D) -> Result<u64, D::Error> {
    let text = String::deserialize(input)?;
    u64::from_str_radix(text.trim_start_matches("0x"), 16).map_err(de::Error::custom)
}

impl Signature {
    /// Whether it is md's.
    pub fn is_md(&self) -> bool {
        self.kind == "linux_raid_member"
    }

    /// Whether it stands for no data on `path`: a partition table without partitions, or Atari's,
    /// which has no magic number, so that noise passes for it.
    pub fn is_void(&self, path: &Path) -> bool {
        match self.kind.as_str() {
            "PMBR" | "atari" => true,
            "dos" => partitions::dos_is_empty(path).unwrap_or(false),
            "gpt" => partitions::gpt_is_empty(path, self.offset).unwrap_or(false),
            _ => false,
        }
    }

    /// What it stands for, in words.
    pub fn describe(&self) -> String {
        let kind = &self.kind;
        match (kind.as_str(), self.usage.as_deref()) {
            ("LVM2_member", _) => "an LVM physical volume".into(),
            ("crypto_LUKS", _) => "a LUKS volume".into(),
            ("swap", _) => "a swap area".into(),
            (_, Some("filesystem")) => format!("a filesystem ({kind})"),
            (_, Some("partition-table")) => format!("a partition table ({kind})"),
            (_, Some("raid")) => format!("a member of another RAID ({kind})"),
            _ => format!("a signature ({kind})"),
        }
    }
}

/// What each of `paths` holds, in words; `None` where nothing is recognised.
pub fn find(paths: &[&Path]) -> Result<Vec<Option<String>>> {
    Ok(list(paths)?.iter().map(|found| found.first().map(Signature::describe)).collect())
}

/// The signatures on each of `paths`, other than ecraid's own.
pub fn list(paths: &[&Path]) -> Result<Vec<Vec<Signature>>> {
    let real: Vec<_> = paths.iter().map(|path| path.canonicalize()).collect::<Result<_, _>>()?;
    if real.is_empty() {
        return Ok(Vec::new());
    }
    // Wipefs names a device without its directory.
    if real.iter().map(|path| path.file_name()).collect::<BTreeSet<_>>().len() < real.len() {
        return paths.iter().map(|path| Ok(list(&[path])?.concat())).collect();
    }
    let options = ["--no-act", "--json", "--output", "DEVICE,TYPE,USAGE,OFFSET"];
    let output = run("wipefs", |command| command.args(options).args(&real))
        .context("cannot look for filesystems; install util-linux")?;
    ensure!(output.status.success(), "cannot look for filesystems: {}", complaint(&output));
    let found = match output.stdout.trim_ascii() {
        [] => Vec::new(),
        json => serde_json::from_slice::<Listing>(json).context("wipefs gave no list")?.signatures,
    };
    let on = |path: &Path| {
        let all = found.iter().filter(|it| path.ends_with(&it.device));
        all.filter(|it| !is_own_mark(&it.kind, path)).cloned().collect()
    };
    Ok(real.iter().map(|path| on(path)).collect())
}

/// Whether the partition table of this `kind` on `path` is only the header of an ecraid member.
pub fn is_own_mark(kind: &str, path: &Path) -> bool {
    let front = || Disk::read_only(path).ok()?.front_sector().ok();
    let is_header = |it| matches!(Header::decode(&it), Ok(_) | Err(HeaderError::Newer(_)));
    kind == "PMBR" && front().is_some_and(is_header)
}

/// Erases these signatures of `path`, and no other.
pub fn wipe_only(path: &Path, signatures: &[Signature]) -> Result<()> {
    for signature in signatures {
        let options = ["--quiet", "--force", "--offset", &signature.offset.to_string()];
        let output = run("wipefs", |command| command.args(options).arg(path))?;
        ensure!(output.status.success(), "cannot wipe {}: {}", path.display(), complaint(&output));
    }
    Ok(())
}

/// Erases every signature on `path`, so that nothing else claims the disk later.
pub fn wipe(path: &Path) -> Result<()> {
    let path = path.canonicalize()?;
    // Only without --force does wipefs make the kernel forget the partitions; only with it does it
    // erase a partition table inside a partition.
    for options in [&["--all", "--quiet"][..], &["--all", "--quiet", "--force"]] {
        let output = run("wipefs", |command| command.args(options).arg(&path))?;
        ensure!(output.status.success(), "cannot wipe {}: {}", path.display(), complaint(&output));
    }
    Ok(())
}

/// Blkid's tags for what `path` holds, such as `TYPE` and `PTTYPE`.
pub fn tags(path: &Path) -> Result<BTreeMap<String, String>> {
    const NOTHING_FOUND: i32 = 2;
    let output = run("blkid", |command| command.args(["--probe", "--output=export"]).arg(path))?;
    let empty = output.status.code() == Some(NOTHING_FOUND) && output.stderr.is_empty();
    let (shown, complaint) = (path.display(), complaint(&output));
    ensure!(output.status.success() || empty, "cannot tell what {shown} holds: {complaint}");
    let text = String::from_utf8_lossy(&output.stdout);
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    Ok(pairs.map(|(key, value)| (key.into(), value.into())).collect())
}
