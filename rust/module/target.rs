// SPDX-License-Identifier: GPL-2.0
//! The life of a table: loading, resuming, suspending, status and messages.

use crate::host::{Kernel, Notes};
use crate::members;
use crate::running::{self, call, Live, Running, ALL_TASKS};
use core::ffi::CStr;
use core::fmt::{self, Write};
use ecraid_base::NoMemory;
use ecraid_engine::assemble::{inspect, Summary};
use ecraid_engine::control::{Message, Setup, Status, TableLine};
use ecraid_engine::error::{Cause, Error, Result};
use ecraid_engine::host::{FIRST_LANE, JOB_TASKS, PAGE_BYTES, PAGE_SECTORS, TASKS, WATCHER};
use ecraid_engine::{ensure, error};
use ecraid_wrappers::context::{now_ms, sleep_until};
use ecraid_wrappers::disks::ids;
use ecraid_wrappers::power;
use ecraid_wrappers::request::{Incoming, Request};
use ecraid_wrappers::table::Table;
use ecraid_wrappers::target::{Limits, Refusal, Reply, StatusKind, Target};
use ecraid_wrappers::tasks::Plan;
use kernel::error::code::{EBUSY, EINVAL, EIO, ENOMEM, EROFS};
use kernel::prelude::{InPlaceInit, KBox, KVVec, Pin, GFP_KERNEL};
use kernel::sync::{new_mutex, Arc, Mutex};

/// How long a report waits for a start, so that a reload mostly goes unnoticed.
const START_MS: u64 = 3000;

/// What status and messages see.
enum State {
    /// Never resumed.
    Loaded,
    /// In its first resume.
    Starting,
    Running(Running),
    /// With the last status, if there was memory for it.
    Suspended(Option<KBox<Status>>),
    /// A resume could not open the array. The next one tries again.
    Failed(Error),
}

/// Its holder is the engine's `CALLER`.
struct Control {
    setup: Setup,
    /// Whether the device has served I/O, so that its users must not be left waiting.
    has_run: bool,
    /// Whether the running array is held for a sleep or a reboot.
    is_frozen: bool,
}

/// One table. `control` is taken before `state`, which is never held across I/O.
pub(crate) struct Ecraid {
    table: Arc<Table>,
    summary: Summary,
    /// The table line up to its members.
    options: KVVec<u8>,
    absent_members: usize,
    control: Pin<KBox<Mutex<Control>>>,
    state: Pin<KBox<Mutex<State>>>,
}

fn refusal(table: &Table, error: &Error) -> Refusal {
    table.log(true, format_args!("{error}"));
    let code = match error.cause {
        Cause::Invalid => EINVAL,
        Cause::Busy => EBUSY,
        Cause::Io => EIO,
        Cause::NoMemory => ENOMEM,
        Cause::ReadOnly => EROFS,
    };
    Refusal { code, summary: error.summary }
}

fn host(table: &Arc<Table>) -> Result<Kernel> {
    let xor = crate::XOR.as_ref().ok_or_else(|| error!(Busy, "the module is still loading"))?;
    Ok(Kernel::new(table.clone(), *xor))
}

fn joined(words: &[&str]) -> Result<KVVec<u8>> {
    let mut line = KVVec::new();
    for part in words.iter().flat_map(|word| [word, " "]) {
        line.extend_from_slice(part.as_bytes(), GFP_KERNEL).map_err(|_| NoMemory)?;
    }
    Ok(line)
}

impl Ecraid {
    fn load(table: &Arc<Table>, sectors: u64, words: &[&str]) -> Result<Arc<Self>> {
        let TableLine { mut setup, members } = TableLine::parse(words)?;
        ensure!(
            sectors % PAGE_SECTORS == 0,
            Invalid,
            "the table's length is not a multiple of 8 sectors",
            "{sectors}"
        );
        setup.table_sectors = sectors;
        setup.read_only = !table.disks.writable();
        let option_words = words.len().saturating_sub(members.len() + setup.absent_members + 1);
        let protected = members::open_all(table, &members, &mut setup)?;
        let host = host(table)?;
        let summary = call(table, || inspect(&host, table.disks.mask(), &setup))
            .map_err(|error| protected.map_or(error, members::write_protected))?;
        let absent_members = setup.absent_members;
        let options = joined(words.get(..option_words).unwrap_or_default())?;
        let control = new_mutex!(Control { setup, has_run: table.is_reload, is_frozen: false });
        let this = Self {
            table: table.clone(),
            summary,
            options,
            absent_members,
            control: KBox::pin_init(control, GFP_KERNEL).map_err(|_| NoMemory)?,
            state: KBox::pin_init(new_mutex!(State::Loaded), GFP_KERNEL).map_err(|_| NoMemory)?,
        };
        Ok(Arc::new(this, GFP_KERNEL).map_err(|_| NoMemory)?)
    }

    fn running(&self) -> Option<Running> {
        match &*self.state.lock() {
            State::Running(running) => Some(running.clone()),
            _ => None,
        }
    }

    fn set_state(&self, state: State) {
        // The old one may be the last reference to the array, which is dropped outside the lock.
        let _old = core::mem::replace(&mut *self.state.lock(), state);
    }

    /// Closes the devices that the array has given up. `_control` shows that no command is using one.
    fn follow_members(&self, running: &Running, _control: &Control) {
        self.table.disks.retain(running.array.disks());
        self.table.disks.publish();
    }

    fn freeze_if_resting(running: &Running, control: &mut Control) {
        let is_resting = power::is_resting();
        if core::mem::replace(&mut control.is_frozen, is_resting) != is_resting {
            running.set_frozen(is_resting);
        }
    }

    fn command(&self, words: &[&str], out: &mut Reply<'_>) -> Result<()> {
        // These must not wait for the holder of `control`, who may be waiting for a hung member.
        match words {
            ["report"] => return self.report(out),
            ["room"] => match self.running() {
                Some(running) => return running.array.room(out),
                None => return self.answer_stopped(words, out),
            },
            ["fail", name] => self.announce_fail(name),
            _ => {}
        }
        let control = self.control.lock();
        let Some(running) = self.running() else { return self.answer_stopped(words, out) };
        let outcome =
            Message::parse(words, &mut |name| members::find_or_open(&self.table.disks, name))
                .and_then(|message| call(&self.table, || running.array.command(message, out)));
        self.follow_members(&running, &control);
        outcome
    }

    #[inline(never)]
    fn report(&self, out: &mut Reply<'_>) -> Result<()> {
        let end_ms = now_ms() + START_MS;
        sleep_until(|| !matches!(*self.state.lock(), State::Starting) || now_ms() >= end_ms);
        let Some(running) = self.running() else { return self.answer_stopped(&["report"], out) };
        running.array.report(out)
    }

    #[inline(never)]
    fn announce_fail(&self, name: &str) {
        if let Some((running, disk)) = self.running().zip(members::find(&self.table.disks, name)) {
            running.array.announce_fail(disk);
        }
    }

    #[inline(never)]
    fn answer_stopped(&self, words: &[&str], out: &mut Reply<'_>) -> Result<()> {
        match (&*self.state.lock(), words) {
            (State::Suspended(Some(status)), ["report"]) => {
                write!(out, "{}", status.json()).map_err(|_| NoMemory.into())
            }
            (State::Failed(cause), _) => Err(error!(Io, "the array could not start", "{cause}")),
            (State::Starting, _) => Err(error!(Busy, "the array is starting")),
            _ => Err(error!(Busy, "the array is suspended", "resume it first")),
        }
    }

    /// The line for when the engine gives no status: it is not open, or memory ran out.
    fn describe_plainly(
        &self,
        kind: StatusKind,
        state: &State,
        out: &mut Reply<'_>,
    ) -> fmt::Result {
        let disks = || ids(self.table.disks.mask()).filter_map(|id| self.table.disks.facts(id));
        if kind == StatusKind::Table {
            out.write_str(core::str::from_utf8(&self.options).unwrap_or_default())?;
            write!(out, "{}", disks().count() + self.absent_members)?;
            disks().try_for_each(|facts| write!(out, " {}", facts.number))?;
            return (0..self.absent_members).try_for_each(|_| out.write_str(" -"));
        }
        let word = match state {
            State::Failed(_) => "failed",
            State::Running(_) => "unknown",
            State::Loaded | State::Starting | State::Suspended(_) => "stopped",
        };
        let (code, sectors) = (self.summary.family.name(), self.summary.capacity_sectors);
        write!(
            out,
            "{code} {} - 0/0 idle 0 {word} 0 {sectors}",
            disks().count() + self.absent_members
        )
    }
}

impl Target for Ecraid {
    const NAME: &'static CStr = c"ecraid";
    const VERSION: [u32; 3] = [1, 0, 0];
    type Running = Running;
    type Notes = Notes;

    fn tasks() -> Plan {
        let background = JOB_TASKS.start.into()..JOB_TASKS.end.into();
        Plan {
            count: ALL_TASKS,
            short: FIRST_LANE.into()..TASKS,
            background,
            watcher: WATCHER.into(),
        }
    }

    fn create(
        table: Arc<Table>,
        sectors: u64,
        words: &[&str],
    ) -> core::result::Result<Arc<Self>, Refusal> {
        Self::load(&table, sectors, words).map_err(|error| refusal(&table, &error))
    }

    fn limits(&self) -> Limits {
        Limits {
            logical_block_bytes: self.summary.block_bytes,
            physical_block_bytes: PAGE_BYTES as u32,
            io_min_bytes: self.summary.io_min,
            io_opt_bytes: self.summary.io_opt,
            discard_bytes: PAGE_BYTES as u32,
        }
    }

    fn start(&self) -> kernel::error::Result<Option<Running>> {
        let mut control = self.control.lock();
        if matches!(*self.state.lock(), State::Loaded) {
            self.set_state(State::Starting);
        }
        match host(&self.table).and_then(|host| Live::start(&self.table, host, &control.setup)) {
            Ok(running) => {
                control.setup.opened(running.array.id());
                (control.has_run, control.is_frozen) = (true, false);
                Self::freeze_if_resting(&running, &mut control);
                self.follow_members(&running, &control);
                self.set_state(State::Running(running.clone()));
                Ok(Some(running))
            }
            Err(error) => {
                let refusal = refusal(&self.table, &error);
                self.set_state(State::Failed(error));
                self.table.raise_event();
                control.has_run.then_some(None).ok_or(refusal.code)
            }
        }
    }

    fn stop(&self, running: Running) {
        let control = self.control.lock();
        running.stop();
        self.follow_members(&running, &control);
        let status =
            running.array.status().ok().and_then(|status| KBox::new(status, GFP_KERNEL).ok());
        self.set_state(State::Suspended(status));
    }

    fn follow_power(&self) {
        let mut control = self.control.lock();
        if let Some(running) = self.running() {
            Self::freeze_if_resting(&running, &mut control);
        }
    }

    #[inline]
    fn map(running: &Running, bio: Incoming<'_, Notes>) {
        running.map(bio);
    }

    #[inline]
    fn is_recalling(running: &Running) -> bool {
        running.array.is_recalling()
    }

    #[inline]
    fn is_done(read: &Request<Notes>) -> bool {
        running::is_done(read)
    }

    #[inline]
    fn returned(running: &Running, notes: Notes, read: Option<Request<Notes>>, succeeded: bool) {
        running.returned(notes, read, succeeded);
    }

    fn before_event(&self) {
        let control = self.control.lock();
        if let Some(running) = self.running() {
            self.follow_members(&running, &control);
        }
    }

    fn status(&self, kind: StatusKind, out: &mut Reply<'_>) -> fmt::Result {
        if kind == StatusKind::Ima {
            let [major, minor, patch] = Self::VERSION;
            return write!(
                out,
                "target_name=ecraid,target_version={major}.{minor}.{patch},code={};",
                self.summary.family.name()
            );
        }
        let state = self.state.lock();
        let fresh = match &*state {
            State::Running(running) => running.array.status().ok(),
            _ => None,
        };
        let status = match &*state {
            State::Suspended(status) => status.as_deref(),
            _ => fresh.as_ref(),
        };
        match status {
            Some(status) if kind == StatusKind::Table => write!(out, "{}", status.table_line()),
            Some(status) => write!(out, "{status}"),
            None => self.describe_plainly(kind, &state, out),
        }
    }

    fn message(&self, words: &[&str], out: &mut Reply<'_>) -> kernel::error::Result {
        match words {
            ["try", words @ ..] => self.command(words, out).or_else(|error| {
                out.clear();
                write!(out, "error: {error}").map_err(|_| EINVAL)
            }),
            _ => self.command(words, out).map_err(|error| refusal(&self.table, &error).code),
        }
    }
}
