//! Filesystems, partition tables and other RAID on a disk, as util-linux sees them.

use super::{complaint, run};
use anyhow::{ensure, Context, Result};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Deserialize)]
struct Listing {
    signatures: Vec<Signature>,
}

#[derive(Deserialize)]
struct Signature {
    device: String,
    #[serde(rename = "type")]
    kind: String,
    usage: Option<String>,
}

impl Signature {
    fn describe(&self) -> String {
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
    let real: Vec<_> = paths.iter().map(|path| path.canonicalize()).collect::<Result<_, _>>()?;
    if real.is_empty() {
        return Ok(Vec::new());
    }
    let options = ["--no-act", "--json", "--output", "DEVICE,TYPE,USAGE"];
    let output = run("wipefs", |command| command.args(options).args(&real))
        .context("cannot look for filesystems; install util-linux")?;
    ensure!(output.status.success(), "cannot look for filesystems: {}", complaint(&output));
    let found = match output.stdout.trim_ascii() {
        [] => Vec::new(),
        json => serde_json::from_slice::<Listing>(json).context("wipefs gave no list")?.signatures,
    };
    // Wipefs names a device without its directory.
    let first_on = |path: &Path| found.iter().find(|signature| path.ends_with(&signature.device));
    Ok(real.iter().map(|path| first_on(path).map(Signature::describe)).collect())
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
