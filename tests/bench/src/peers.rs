// SPDX-License-Identifier: GPL-2.0
//! The two arrays under test, behind one set of verbs.

use crate::shell::{self, run};
use anyhow::Result;
use std::io::{Seek, SeekFrom};

/// How an array is protected against the write hole.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Bitmap,
    Journal,
}

impl Mode {
    pub fn word(self) -> &'static str {
        match self {
            Self::Bitmap => "bitmap",
            Self::Journal => "journal",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Ecraid,
    Md,
}

pub struct Array {
    kind: Kind,
    /// Every disk whose traffic counts: the members first, then md's journal or a disk to add.
    disks: Vec<String>,
}

const NAME: &str = "bench";
const MD: &str = "/sys/block/md0/md";

fn paths(disks: &[String]) -> String {
    disks.iter().map(|disk| format!("/dev/{disk} ")).collect()
}

impl Array {
    /// An ecraid array on the first `members` of `disks`, with more options for `raidtool create`.
    pub fn ecraid(disks: &[String], members: usize, mode: Mode, options: &str) -> Result<Self> {
        let members = paths(&disks[..members]);
        run(&format!(
            "raidtool create {NAME} {members} --force --consistency {} {options}",
            mode.word()
        ))?;
        Ok(Self { kind: Kind::Ecraid, disks: disks.to_vec() })
    }

    /// A tuned md RAID-6 on the first `members` of `disks`. The next is its journal, if it has one.
    pub fn md(disks: &[String], members: usize, mode: Mode) -> Result<Self> {
        let protection = match mode {
            Mode::Bitmap => "--bitmap=internal".to_owned(),
            Mode::Journal => {
                format!("--bitmap=none --write-journal={}", paths(&disks[members..=members]))
            }
        };
        run("modprobe raid456")?;
        run(&format!(
            "mdadm --create /dev/md0 --run --level=6 --chunk=64 --assume-clean {protection} --raid-devices={members} {}",
            paths(&disks[..members])
        ))?;
        for (setting, value) in [
            ("stripe_cache_size", "4096"),
            ("group_thread_cnt", "2"),
            ("sync_speed_max", "10000000"),
        ] {
            shell::write(&format!("{MD}/{setting}"), value)?;
        }
        Ok(Self { kind: Kind::Md, disks: disks.to_vec() })
    }

    pub fn device(&self) -> String {
        match self.kind {
            Kind::Ecraid => format!("/dev/mapper/{NAME}"),
            Kind::Md => "/dev/md0".into(),
        }
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(std::fs::File::open(self.device())?.seek(SeekFrom::End(0))?)
    }

    /// Writes all of it, or its first `bytes`, with data that is not zero.
    pub fn fill(&self, bytes: Option<u64>) -> Result<()> {
        let bytes = bytes.map_or_else(|| self.bytes(), Ok)?;
        let job = "--rw=write --bs=1m --iodepth=16 --ioengine=libaio --direct=1 --end_fsync=1";
        // The second job writes the last MiB, of which the first leaves out any fraction.
        run(&format!(
            "fio --filename={} {job} --name=most --size={bytes} --name=end --offset={} --size=1m",
            self.device(),
            bytes - (1 << 20)
        ))
        .map(drop)
    }

    /// The sectors read and written on all its disks so far.
    pub fn sectors(&self) -> Result<[f64; 2]> {
        self.disks.iter().try_fold([0.0; 2], |[read, written], disk| {
            let stat = shell::read(&format!("/sys/class/block/{disk}/stat"))?;
            Ok([read + shell::field(&stat, 2)?, written + shell::field(&stat, 6)?])
        })
    }

    /// Fails member `index` and takes it out.
    pub fn lose(&self, index: usize) -> Result<()> {
        let disk = format!("/dev/{}", self.disks[index]);
        if self.kind == Kind::Ecraid {
            run(&format!("raidtool fail {NAME} {disk}"))?;
            return run(&format!("raidtool remove {NAME} {disk}")).map(drop);
        }
        run(&format!("mdadm /dev/md0 --fail {disk}"))?;
        shell::wait_until(|| Ok(run(&format!("mdadm /dev/md0 --remove {disk}")).is_ok()))
    }

    /// Starts a full rebuild onto disk `index`.
    pub fn rebuild_onto(&self, index: usize) -> Result<()> {
        let disk = format!("/dev/{}", self.disks[index]);
        match self.kind {
            Kind::Ecraid => run(&format!("raidtool add {NAME} {disk} --force")),
            Kind::Md => run(&format!("mdadm /dev/md0 --add {disk}")),
        }
        .map(drop)
    }

    /// Starts to grow by disk `index`, to `members` members.
    pub fn grow_onto(&self, index: usize, members: usize) -> Result<()> {
        let disk = format!("/dev/{}", self.disks[index]);
        match self.kind {
            Kind::Ecraid => run(&format!("raidtool reshape {NAME} --add {disk} --yes")),
            Kind::Md => {
                run(&format!("mdadm --grow /dev/md0 --raid-devices={members} --add {disk}"))
            }
        }
        .map(drop)
    }

    pub fn has_job(&self) -> Result<bool> {
        Ok(match self.kind {
            Kind::Ecraid => !run(&format!("dmsetup status {NAME}"))?.contains(" idle "),
            Kind::Md => {
                shell::read(&format!("{MD}/sync_action"))? != "idle"
                    || shell::read(&format!("{MD}/degraded"))? != "0"
                    || shell::read(&format!("{MD}/reshape_position"))? != "none"
            }
        })
    }

    /// Stops it and blanks its disks.
    pub fn destroy(self) -> Result<()> {
        match self.kind {
            Kind::Ecraid => run(&format!("raidtool stop {NAME}")),
            Kind::Md => run("mdadm --stop /dev/md0"),
        }?;
        self.disks
            .iter()
            .try_for_each(|disk| run(&format!("busybox blkdiscard /dev/{disk}")).map(drop))
    }
}
