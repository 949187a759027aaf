// SPDX-License-Identifier: GPL-2.0
//! The arrays under test, behind one set of verbs.

use super::shell::{self, run};
use crate::figures::Side;
use anyhow::Result;
use std::io::{Seek, SeekFrom};

pub const MEMBERS: usize = 8;
const NAME: &str = "bench";
const MD: &str = "/sys/block/md0/md";

pub struct Array {
    side: Side,
    members: Vec<String>,
}

pub fn ram_disks(mib: u64) -> Result<Vec<String>> {
    run(&format!("modprobe brd rd_nr={MEMBERS} rd_size={}", mib << 10))?;
    Ok((0..MEMBERS).map(|disk| format!("/dev/ram{disk}")).collect())
}

impl Array {
    /// An array on the first [`MEMBERS`] of `disks`, which are blank. ecraid has its defaults. md
    /// has its bitmap, and the settings that its users commonly raise.
    pub fn create(side: Side, disks: &[String]) -> Result<Self> {
        let members = disks[..MEMBERS].to_vec();
        let paths = members.join(" ");
        run(&match side {
            Side::Ecraid => format!("raidtool create {NAME} {paths} --force"),
            Side::NoChecksums => format!("raidtool create {NAME} {paths} --force --checksums off"),
            Side::Md => format!(
                "mdadm --create /dev/md0 --run --level=6 --chunk=64 --assume-clean \
                 --bitmap=internal --raid-devices={MEMBERS} {paths}"
            ),
        })?;
        let array = Self { side, members };
        array.tune()?;
        Ok(array)
    }

    fn tune(&self) -> Result<()> {
        let settings = [
            ("stripe_cache_size", "4096"),
            ("group_thread_cnt", "2"),
            ("sync_speed_min", "2000000"),
            ("sync_speed_max", "2000000"),
        ];
        let mut settings = settings.iter().filter(|_| self.is_md());
        settings.try_for_each(|(setting, value)| shell::write(&format!("{MD}/{setting}"), value))
    }

    fn is_md(&self) -> bool {
        self.side == Side::Md
    }

    /// Runs whichever command is for this array.
    fn command(&self, ecraid: &str, md: &str) -> Result<()> {
        run(&if self.is_md() { format!("mdadm {md}") } else { format!("raidtool {ecraid}") })
            .map(drop)
    }

    pub fn device(&self) -> String {
        if self.is_md() {
            "/dev/md0".into()
        } else {
            format!("/dev/mapper/{NAME}")
        }
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(std::fs::File::open(self.device())?.seek(SeekFrom::End(0))?)
    }

    pub fn stop(&self) -> Result<()> {
        self.command(&format!("stop {NAME}"), "--stop /dev/md0")
    }

    /// Stops and starts it, which empties its caches.
    pub fn restart(&self) -> Result<()> {
        let paths = self.members.join(" ");
        self.stop()?;
        self.command(&format!("assemble {NAME} {paths}"), &format!("--assemble /dev/md0 {paths}"))?;
        self.tune()
    }

    /// Fails member `index` and takes it out.
    pub fn lose(&self, index: usize) -> Result<()> {
        let disk = &self.members[index];
        self.command(&format!("fail {NAME} {disk}"), &format!("/dev/md0 --fail {disk}"))?;
        if self.is_md() {
            // It refuses until the member's I/O has ended.
            return shell::wait_until(|| {
                Ok(run(&format!("mdadm /dev/md0 --remove {disk}")).is_ok())
            });
        }
        run(&format!("raidtool remove {NAME} {disk}")).map(drop)
    }

    pub fn start_scrub(&self) -> Result<()> {
        self.command(&format!("scrub {NAME}"), "--action=check /dev/md0")
    }

    pub fn start_rebuild(&self, disk: &str) -> Result<()> {
        self.command(&format!("add {NAME} {disk} --force"), &format!("/dev/md0 --add {disk}"))
    }

    /// md knows only one `strategy`.
    pub fn start_growth(&self, disk: &str, strategy: &str) -> Result<()> {
        self.command(
            &format!("reshape {NAME} --add {disk} --strategy {strategy} --force --yes"),
            &format!("--grow /dev/md0 --raid-devices={} --add {disk}", MEMBERS + 1),
        )
    }

    pub fn start_restripe(&self) -> Result<()> {
        run(&format!("raidtool reshape {NAME} --strategy restripe --yes")).map(drop)
    }

    pub fn wait_for_job(&self) -> Result<()> {
        if !self.is_md() {
            return run(&format!("raidtool wait {NAME}")).map(drop);
        }
        let reads =
            |file, value| Ok::<_, anyhow::Error>(shell::read(&format!("{MD}/{file}"))? == value);
        shell::wait_until(|| {
            Ok(reads("sync_action", "idle")?
                && reads("degraded", "0")?
                && reads("reshape_position", "none")?)
        })
    }
}
