// SPDX-License-Identifier: GPL-2.0
//! Device-mapper, with or without udev.

use super::block::Number;
use super::targets::Line;
use crate::terminal::note;
use anyhow::{anyhow, bail, ensure, Context, Result};
use devicemapper::errors::Error::Ioctl;
use devicemapper::{DevId, DeviceInfo, DmCookie, DmError, DmFlags, DmName, DmOptions, DmUuid, DM};
use rustix::event::{poll, PollFd, PollFlags};
use rustix::fs::{flock, makedev, mknodat, FileType, FlockOperation, Mode, CWD};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The target's name.
pub const TARGET: &str = "ecraid";
/// How the UUID of a device that raidtool has made begins.
pub const UUID_PREFIX: &str = "ECRAID-";
const DIRECTORY: &str = "/dev/mapper";
const CONTROL: &str = "/dev/mapper/control";
/// How long udev's probes may keep a device open.
pub(super) const PROBE_TIME: Duration = Duration::from_secs(3);
/// The longest wait for udev to announce a new device.
const UDEV_TIME: Duration = Duration::from_secs(30);

/// A device's table, which has one line.
#[derive(Clone, Debug)]
pub struct Table {
    pub target: String,
    pub sectors: u64,
    pub parameters: String,
    pub read_only: bool,
}

/// What the kernel knows of a device besides its table.
pub struct Mapped {
    pub number: Number,
    pub uuid: String,
    pub suspended: bool,
    /// Its table, unless it has none or one of several lines.
    pub table: Option<Table>,
}

impl Mapped {
    /// Whether it is an ecraid array.
    pub fn is_array(&self) -> bool {
        self.table.as_ref().is_some_and(|table| table.target == TARGET)
    }

    /// Whether raidtool made it and has not, or not yet, given it a table.
    pub fn is_unfinished(&self) -> bool {
        self.table.is_none() && self.uuid.starts_with(UUID_PREFIX)
    }
}

/// The control device.
pub struct Mapper(DM);

/// Keeps other runs of raidtool from starting or resizing arrays, until it is dropped.
pub struct Exclusion(#[expect(dead_code, reason = "closing it unlocks")] File);

impl Mapper {
    /// Opens the control device, and loads device-mapper if need be.
    pub fn open() -> Result<Self> {
        if !Path::new(CONTROL).exists() {
            modprobe("dm-mod").context("device-mapper is not available")?;
        }
        if File::open(CONTROL).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            bail!("cannot open {CONTROL}: permission denied; run this command as root");
        }
        Ok(Self(DM::new().map_err(plain).with_context(|| format!("cannot open {CONTROL}"))?))
    }

    /// Loads the module unless the kernel has the target.
    pub fn load_target(&self) -> Result<()> {
        if !self.has_target()? {
            modprobe("dm-ecraid")
                .context("cannot load the kernel module dm-ecraid; extract works without it")?;
        }
        Ok(())
    }

    /// Whether the kernel has no target, and no module to load for it.
    pub fn lacks_module(&self) -> Result<bool> {
        let try_out = || super::run("modprobe", |command| command.args(["--dry-run", "dm-ecraid"]));
        Ok(!self.has_target()? && !try_out().is_ok_and(|output| output.status.success()))
    }

    fn has_target(&self) -> Result<bool> {
        Ok(self.0.list_versions().map_err(plain)?.iter().any(|(name, ..)| name == TARGET))
    }

    /// Waits for other runs of raidtool to let go.
    pub fn exclude_others(&self) -> Result<Exclusion> {
        let file = File::open(CONTROL)?;
        flock(&file, FlockOperation::LockExclusive)?;
        Ok(Exclusion(file))
    }

    /// The names of all devices, sorted.
    pub fn names(&self) -> Result<Vec<String>> {
        let devices = self.0.list_devices().map_err(plain).context("cannot list devices")?;
        let mut names: Vec<_> = devices.iter().map(|(name, ..)| name.to_string()).collect();
        names.sort();
        Ok(names)
    }

    /// The device called `name`, if there is one.
    pub fn find(&self, name: &str) -> Result<Option<Mapped>> {
        let Ok(id) = by_name(name) else { return Ok(None) };
        let (info, lines) = match self.0.table_status(&id, flags(DmFlags::DM_STATUS_TABLE)) {
            Err(error) if errno(&error) == Some(Errno::NXIO) => return Ok(None),
            result => result.map_err(plain).with_context(|| format!("cannot look up {name}"))?,
        };
        let read_only = info.flags().contains(DmFlags::DM_READONLY);
        let table = <[_; 1]>::try_from(lines).ok().map(|[(_, sectors, target, parameters)]| {
            Table { target, sectors, parameters, read_only }
        });
        Ok(Some(Mapped {
            number: number(&info),
            uuid: info.uuid().map(|uuid| uuid.to_string()).unwrap_or_default(),
            suspended: info.flags().contains(DmFlags::DM_SUSPEND),
            table,
        }))
    }

    /// The table of the device `name`, whatever its targets.
    pub fn lines(&self, name: &str) -> Result<Vec<Line>> {
        let table = self.0.table_status(&by_name(name)?, flags(DmFlags::DM_STATUS_TABLE));
        let (_, lines) = table.map_err(plain).with_context(|| format!("cannot look up {name}"))?;
        let line = |(start_sector, sectors, target, parameters)| Line {
            start_sector,
            sectors,
            target,
            parameters,
        };
        Ok(lines.into_iter().map(line).collect())
    }

    /// Refuses a name that is taken.
    pub fn check_free(&self, name: &str) -> Result<()> {
        match self.find(name)? {
            Some(mapped) if mapped.is_array() => bail!("an array called {name} is already running"),
            Some(mapped) if mapped.is_unfinished() => {
                bail!("a start of {name} has not finished; clear it with: raidtool stop {name}")
            }
            Some(_) => bail!("the name is taken: {} already exists", node(name).display()),
            None => Ok(()),
        }
    }

    /// Makes a device and its node. `prepare` runs once the name is taken. On failure nothing stays.
    pub fn create(
        &self,
        name: &str,
        uuid: &str,
        table: &Table,
        prepare: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let created =
            self.0.device_create(DmName::new(name)?, Some(DmUuid::new(uuid)?), flags(mode(table)));
        let info = created.map_err(plain).with_context(|| format!("cannot make {name}"))?;
        let started = prepare()
            .and_then(|()| self.load(name, table))
            .and_then(|()| self.resume(name))
            .and_then(|()| make_node(name, number(&info)));
        if started.is_err() {
            if let Err(error) = self.remove(name, number(&info)) {
                note!("{error:#}");
            }
        }
        started
    }

    /// Swaps in another table. If the kernel refuses it, the device goes on with `old`.
    pub fn reload(&self, name: &str, old: &Table, new: &Table) -> Result<()> {
        self.load(name, new)?;
        self.resume(name).inspect_err(|_| {
            if self.load(name, old).and_then(|()| self.resume(name)).is_err() {
                note!("{name} may be left suspended; run dmsetup resume {name}");
            }
        })
    }

    /// Gives a device and its node another name, also while it is in use.
    pub fn rename(&self, name: &str, new: &str, number: Number) -> Result<()> {
        let renamed = self.0.device_rename(DmName::new(name)?, &by_name(new)?);
        renamed
            .map_err(plain)
            .with_context(|| format!("cannot rename {}", node(name).display()))?;
        remove_node(name).with_context(|| format!("cannot remove {}", node(name).display()))?;
        make_node(new, number)
    }

    /// Removes a device and its node.
    pub fn remove(&self, name: &str, number: Number) -> Result<()> {
        let deadline = Instant::now() + PROBE_TIME;
        while let Err(error) = self.0.device_remove(&by_name(name)?, announced()) {
            if errno(&error) != Some(Errno::BUSY) {
                return Err(plain(error).context(format!("cannot stop {name}")));
            }
            if let Some(user) = number.user() {
                bail!("{name} {user}");
            }
            let node = node(name);
            ensure!(Instant::now() < deadline, "{name} is in use: a program has {node:?} open");
            sleep(Duration::from_millis(50));
        }
        remove_node(name).with_context(|| format!("cannot remove {}", node(name).display()))
    }

    /// Sends a message to the target, and returns its answer.
    pub fn message(&self, name: &str, text: &str) -> Result<String> {
        let (_, answer) = self.0.target_msg(&by_name(name)?, None, text).map_err(plain)?;
        Ok(answer.unwrap_or_default().trim_end_matches(['\0', '\n']).to_owned())
    }

    /// Makes [`await_event`](Self::await_event) wait for an event later than this call.
    pub fn forget_events(&self) -> Result<()> {
        self.0.arm_poll().map(drop).map_err(plain)
    }

    /// Returns when any device has had an event, or after `timeout`.
    pub fn await_event(&self, timeout: Duration) -> Result<()> {
        let mut control = [PollFd::new(self.0.file(), PollFlags::IN)];
        match poll(&mut control, Some(&timeout.try_into()?)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error).context("cannot wait for device-mapper events"),
        }
    }

    fn load(&self, name: &str, table: &Table) -> Result<()> {
        let line = (0, table.sectors, table.target.clone(), table.parameters.clone());
        let loaded = self.0.table_load(&by_name(name)?, &[line], flags(mode(table)));
        loaded.map(drop).map_err(|error| refusal(name, error))
    }

    fn resume(&self, name: &str) -> Result<()> {
        let resumed = self.0.device_suspend(&by_name(name)?, announced());
        resumed.map(drop).map_err(|error| refusal(name, error))
    }
}

/// Where the device `name` appears.
pub fn node(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(name)
}

/// Refuses a name that device-mapper, udev or a table line would not keep as it is.
pub fn check_name(name: &str) -> Result<()> {
    let limit = ecraid_engine::format::NAME_BYTES;
    ensure!(!name.starts_with('/'), "{name} is a path; the array's name comes first");
    ensure!((1..=limit).contains(&name.len()), "an array's name has 1 to {limit} characters");
    let allowed = |c: char| c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c);
    ensure!(name.chars().all(allowed), "bad name {name:?}: use letters, digits and #+-.:=@_");
    let reserved = name.starts_with('-') || matches!(name, "." | ".." | "control");
    ensure!(!reserved, "an array cannot be called {name:?}");
    Ok(())
}

/// Lets udev finish with a new device. Until then it does not watch it, and so would miss the label
/// of a filesystem made at once. The array works without udev, so a slow one is no error.
pub fn await_udev() {
    if udev_runs() {
        let limit = format!("--timeout={}", UDEV_TIME.as_secs());
        let _ = super::run("udevadm", |command| command.args(["settle", &limit]));
    }
}

pub(super) fn udev_runs() -> bool {
    Path::new("/run/udev/control").exists()
}

/// Udev, where it runs, makes the same link a little later.
fn make_node(name: &str, number: Number) -> Result<()> {
    let path = node(name);
    if Number::at(&path) == Some(number) {
        return Ok(());
    }
    let kernel_node = number.kernel_path().filter(|_| udev_runs());
    let made = remove_node(name).and_then(|()| match kernel_node {
        Some(target) => std::os::unix::fs::symlink(target.replacen("/dev", "..", 1), &path),
        None => Ok(mknodat(CWD, &path, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number.0)?),
    });
    ignoring(ErrorKind::AlreadyExists, made)
        .with_context(|| format!("cannot make {}", path.display()))
}

fn remove_node(name: &str) -> io::Result<()> {
    ignoring(ErrorKind::NotFound, fs::remove_file(node(name)))
}

fn ignoring(kind: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}

fn modprobe(module: &str) -> Result<()> {
    let output = super::run("modprobe", |command| command.arg(module))?;
    ensure!(output.status.success(), super::complaint(&output));
    Ok(())
}

fn by_name(name: &str) -> Result<DevId<'_>> {
    Ok(DevId::Name(DmName::new(name)?))
}

fn number(info: &DeviceInfo) -> Number {
    Number(makedev(info.device().major, info.device().minor))
}

fn flags(flags: DmFlags) -> DmOptions {
    DmOptions::default().set_flags(flags)
}

fn mode(table: &Table) -> DmFlags {
    if table.read_only {
        DmFlags::DM_READONLY
    } else {
        DmFlags::empty()
    }
}

/// Device-mapper's udev rules act only on events with this flag. It names no semaphore to wait on.
fn announced() -> DmOptions {
    DmOptions::default().set_cookie(DmCookie::DM_UDEV_PRIMARY_SOURCE_FLAG)
}

fn errno(error: &DmError) -> Option<Errno> {
    match error {
        DmError::Core(Ioctl(.., errno)) => Some(Errno::from_raw_os_error(**errno as i32)),
        _ => None,
    }
}

/// The crate's own text for a failed ioctl dumps both headers.
fn plain(error: DmError) -> anyhow::Error {
    match errno(&error) {
        Some(Errno::ACCESS) => anyhow!("permission denied; run this command as root"),
        Some(errno) => io::Error::from(errno).into(),
        None => error.into(),
    }
}

fn refusal(name: &str, error: DmError) -> anyhow::Error {
    anyhow!("the kernel refused the table of {name}: {}; dmesg says why", plain(error))
}

#[cfg(test)]
mod tests {
    use super::check_name;

    #[test]
    fn names_stay_inside_the_mapper_directory() {
        for name in ["", ".", "..", "control", "../sda", "a/b", "a b", "a\n", "-x", "é"] {
            assert!(check_name(name).is_err(), "{name:?}");
        }
        assert!(check_name(&"n".repeat(128)).is_err());
        check_name(&"n".repeat(127)).unwrap();
        check_name("home-2.raid_6").unwrap();
    }
}
