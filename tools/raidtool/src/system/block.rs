// SPDX-License-Identifier: GPL-2.0
//! Block devices, as sysfs describes them.

use super::mapper::{Mapper, PROBE_TIME, UUID_PREFIX};
use crate::terminal::listed;
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{major, makedev, minor, OFlags};
use std::fmt;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// A block device's number. It displays as `major:minor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Number(pub u64);

impl Number {
    /// Reads `major:minor`.
    pub fn parse(text: &str) -> Option<Self> {
        let (major, minor) = text.split_once(':')?;
        Some(Self(makedev(major.parse().ok()?, minor.parse().ok()?)))
    }

    /// The number of the block device at `path`.
    pub fn at(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok()?;
        metadata.file_type().is_block_device().then(|| Self(metadata.rdev()))
    }

    /// The device's usual path, or `major:minor` if it has gone.
    pub fn path(self) -> String {
        let mapped = self.mapper_name().map(|name| format!("/dev/mapper/{name}"));
        let path = mapped.filter(|path| Self::at(path.as_ref()) == Some(self));
        path.or_else(|| self.kernel_path()).unwrap_or_else(|| self.to_string())
    }

    /// The node that the kernel makes for the device.
    pub fn kernel_path(self) -> Option<String> {
        let uevent = self.attribute("uevent")?;
        let name = uevent.lines().find_map(|line| line.strip_prefix("DEVNAME="))?;
        Some(format!("/dev/{name}"))
    }

    /// Its name, if it is a device-mapper device.
    pub fn mapper_name(self) -> Option<String> {
        self.attribute("dm/name")
    }

    /// Its size.
    pub fn bytes(self) -> u64 {
        self.attribute("size").and_then(|sectors| sectors.parse().ok()).unwrap_or(0u64) * 512
    }

    /// A property of its queue, which a partition shares with its disk.
    pub fn queue(self, name: &str) -> Option<String> {
        let path = format!("queue/{name}");
        self.attribute(&path).or_else(|| self.attribute(&format!("../{path}")))
    }

    /// The devices that are stacked on it.
    pub fn holders(self) -> Vec<Self> {
        numbers_in(&self.directory().join("holders"))
    }

    /// The devices that it is stacked on.
    pub fn slaves(self) -> Vec<Self> {
        numbers_in(&self.directory().join("slaves"))
    }

    /// The loop devices that are attached to it, which are not among its holders.
    pub fn loops(self) -> Vec<Self> {
        let is_here = |(path, _): (PathBuf, u64)| Self::at(&path) == Some(self);
        let mut disks = numbers_in("/sys/block".as_ref());
        disks.retain(|disk| disk.loop_backing().is_some_and(is_here));
        disks
    }

    /// The file or device behind a loop device, and the byte at which it begins there.
    pub fn loop_backing(self) -> Option<(PathBuf, u64)> {
        let path = self.attribute("loop/backing_file")?;
        Some((path.into(), self.attribute("loop/offset")?.parse().ok()?))
    }

    /// The disk of a partition, and the byte at which it begins there.
    pub fn parent(self) -> Option<(Self, u64)> {
        let start_sector: u64 = self.attribute("start")?.parse().ok()?;
        Some((Self::parse(&self.attribute("../dev")?)?, start_sector * 512))
    }

    /// A name that no other disk has. USB bridges make theirs up, as do disks with no registered one.
    pub fn worldwide_name(self) -> Option<String> {
        let name = self.attribute("wwid").or_else(|| self.attribute("device/wwid"))?;
        let is_registered = ["naa.", "eui.", "uuid."].iter().any(|kind| name.starts_with(kind));
        let is_usb = self.directory().canonicalize().ok()?.to_string_lossy().contains("/usb");
        (is_registered && !is_usb).then_some(name)
    }

    /// Whether it is an ecraid array. Without root, only those that raidtool started are known.
    pub fn runs_array(self) -> bool {
        let mapped = |name: String| Mapper::open().ok()?.find(&name).ok()?;
        self.attribute("dm/uuid").is_some_and(|uuid| uuid.starts_with(UUID_PREFIX))
            || self.mapper_name().and_then(mapped).is_some_and(|mapped| mapped.is_array())
    }

    /// Whether reading it would wait until someone resumes it.
    pub fn is_suspended(self) -> bool {
        self.is_set("dm/suspended")
    }

    /// What tells it from an earlier disk that had its number.
    pub fn sequence(self) -> Option<String> {
        self.attribute("diskseq").or_else(|| self.attribute("../diskseq"))
    }

    /// How many writes and discards it has had.
    pub fn writes(self) -> Option<u64> {
        let counters = self.attribute("stat")?;
        let counter = |at: usize| counters.split_whitespace().nth(at)?.parse::<u64>().ok();
        Some(counter(4)? + counter(11)?)
    }

    /// Whether it refuses writes.
    pub fn is_read_only(self) -> bool {
        self.is_set("ro")
    }

    /// What uses it or one of its partitions, and how to end that.
    pub fn user(self) -> Option<String> {
        self.own_user().or_else(|| {
            let in_use = |part: Self| Some((part.path(), part.own_user()?));
            let (partition, user) = self.partitions().into_iter().find_map(in_use)?;
            Some(format!("has the partition {partition}, which {user}"))
        })
    }

    fn own_user(self) -> Option<String> {
        if let Some(&holder) = self.holders().first() {
            return Some(match holder.mapper_name() {
                Some(name) if holder.runs_array() => format!("is in the running array {name}"),
                _ => format!("is in use by the running device {}; stop that first", holder.path()),
            });
        }
        let mounts = self.mount_points();
        if !mounts.is_empty() {
            return Some(format!("is mounted on {}; unmount it first", listed(mounts)));
        }
        let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
        let mut areas = swaps.lines().filter_map(|line| line.split_whitespace().next());
        areas
            .any(|area| Self::at(area.as_ref()) == Some(self))
            .then(|| "is in use as swap; run swapoff first".into())
    }

    fn mount_points(self) -> Vec<String> {
        let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let mount_point = |line: &str| {
            let fields: Vec<_> = line.split(' ').collect();
            // Btrfs has a number of its own, so the source counts too.
            let source = line.split_once(" - ")?.1.split(' ').nth(1)?;
            let mine = Self::parse(fields.get(2)?) == Some(self)
                || (source.starts_with("/dev/") && Self::at(source.as_ref()) == Some(self));
            mine.then_some(fields.get(4)?.replace("\\040", " "))
        };
        String::from_utf8_lossy(&mounts).lines().filter_map(mount_point).collect()
    }

    /// The partitions that the kernel knows of.
    pub fn partitions(self) -> Vec<Self> {
        let mut below = numbers_in(&self.directory());
        below.retain(|part| part.attribute("partition").is_some());
        below
    }

    fn is_set(self, name: &str) -> bool {
        self.attribute(name).is_some_and(|value| value == "1")
    }

    fn attribute(self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.directory().join(name)).ok()?.trim_end().to_owned())
    }

    fn directory(self) -> PathBuf {
        format!("/sys/dev/block/{self}").into()
    }
}

impl fmt::Display for Number {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", major(self.0), minor(self.0))
    }
}

fn numbers_in(directory: &Path) -> Vec<Number> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let number = |entry: fs::DirEntry| {
        Number::parse(fs::read_to_string(entry.path().join("dev")).ok()?.trim())
    };
    let mut numbers: Vec<_> = entries.filter_map(number).collect();
    numbers.sort();
    numbers
}

/// A block device and the path by which the user knows it, which it displays as.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub path: PathBuf,
    pub number: Number,
}

impl Device {
    /// The block device at `path`.
    pub fn at(path: &Path) -> Result<Self> {
        let shown = path.display();
        let metadata = fs::metadata(path).with_context(|| format!("cannot find {shown}"))?;
        let hint = if metadata.is_file() { "; attach an image file with losetup" } else { "" };
        ensure!(metadata.file_type().is_block_device(), "{shown} is not a block device{hint}");
        Ok(Self { path: path.into(), number: Number(metadata.rdev()) })
    }

    /// The device `number`, by its usual path.
    pub fn numbered(number: Number) -> Self {
        Self { path: number.path().into(), number }
    }

    /// Like [`at`](Self::at), but a member that was unplugged may be given as `major:minor`.
    pub fn member(path: &Path) -> Result<Self> {
        match path.to_str().and_then(Number::parse) {
            Some(number) => Ok(Self { path: path.into(), number }),
            None => Self::at(path),
        }
    }

    /// The block devices at `paths`, of which no two may share a sector.
    pub fn distinct(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let mut devices: Vec<Self> = Vec::new();
        for path in paths {
            let device = Self::at(path)?;
            if let Some(first) = devices.iter().find(|first| first.number == device.number) {
                ensure!(first.path != device.path, "{device} is given twice");
                bail!("a device is given twice: {first} and {device} are the same");
            }
            devices.push(device);
        }
        for disk in &devices {
            let partitions = disk.number.partitions();
            if let Some(part) = devices.iter().find(|part| partitions.contains(&part.number)) {
                bail!("{part} is a partition of {disk}; give only one of them");
            }
        }
        Ok(devices)
    }

    /// Every block device that could be a member of a stopped array.
    pub fn unclaimed() -> Vec<Self> {
        let usable = |number: &Number| {
            number.bytes() > 0
                && number.holders().is_empty()
                && number.parent().is_none_or(|(disk, _)| disk.holders().is_empty())
                && !number.is_suspended()
                && !number.is_set("hidden")
        };
        let numbers = numbers_in("/sys/class/block".as_ref()).into_iter().filter(usable);
        numbers.map(Self::numbered).collect()
    }

    /// Refuses a device that is mounted or otherwise claimed.
    pub fn check_unused(&self) -> Result<()> {
        let flags = OFlags::EXCL.bits() as i32;
        match File::options().read(true).custom_flags(flags).open(&self.path) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                let user = self.number.user();
                bail!("{self} {}", user.as_deref().unwrap_or("is in use by another program"))
            }
            Err(error) => Err(anyhow!(error).context(format!("cannot open {self}"))),
        }
    }

    /// The same, once udev has had time to look at a device that has changed.
    pub fn check_unused_soon(&self) -> Result<()> {
        let deadline = Instant::now() + PROBE_TIME;
        while self.check_unused().is_err() && Instant::now() < deadline {
            sleep(Duration::from_millis(50));
        }
        self.check_unused()
    }

    /// Refuses a device that cannot become a member, whatever it holds.
    pub fn check_available(&self) -> Result<()> {
        let number = self.number;
        ensure!(!number.is_suspended(), "{self} is suspended; run dmsetup resume first");
        self.check_unused()?;
        ensure!(!number.is_read_only(), "{self} is read-only");
        let zoned = number.queue("zoned").is_some_and(|model| model != "none");
        ensure!(!zoned, "{self} is a zoned device, which cannot be a member");
        Ok(())
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(out)
    }
}
