// SPDX-License-Identifier: GPL-2.0
//! Modelled disks, served inside the guest as `/dev/ublkb0` onward.
//!
//! The data is stored at once, and only the answers wait. They wait on the guest's clock, which
//! counts instructions and skips idle time, so the host's speed and load do not show in a result.

mod flash;
mod spinning;
mod store;
mod ublk;

use crate::guest::shell;
use anyhow::{anyhow, Result};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use store::Store;

/// Longer than either array holds back a write.
pub const QUIET: Duration = Duration::from_secs(35);
/// More than an idle array moves in that time to look after its members.
const IDLE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Spinning,
    Flash,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Read,
    Write,
    Zero,
    Discard,
    Flush,
}

/// One request to a disk. Places and lengths are in bytes.
#[derive(Clone, Copy)]
struct Command {
    tag: u16,
    action: Action,
    fua: bool,
    at: u64,
    len: u64,
}

/// When a disk answers. Times are in the disks' own seconds.
trait Timing: Send {
    fn accept(&mut self, now_s: f64, command: Command);
    /// Adds what has ended by `now_s` to `ended`, and gives the time of its next event.
    fn advance(&mut self, now_s: f64, ended: &mut Vec<Command>) -> Option<f64>;
}

/// What all the disks have done so far.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    /// Data read and written. A command to zero carries none.
    pub bytes: u64,
    /// The time in which any disk had work.
    pub busy_s: f64,
}

struct State {
    /// The guest's seconds in one of the disks'. Its CPU seems so many times faster.
    stretch: f64,
    store: Store,
    totals: Totals,
}

/// The running disks.
#[derive(Clone)]
pub struct Disks(Arc<Mutex<State>>);

impl Disks {
    /// Adds `count` blank disks, and gives their paths.
    pub fn start(kind: Kind, count: usize, bytes: u64) -> Result<(Self, Vec<String>)> {
        shell::run("modprobe ublk_drv")?;
        let state = State { stretch: 1.0, store: Store::new(), totals: Totals::default() };
        let disks = Self(Arc::new(Mutex::new(state)));
        let mut control = ublk::Control::open()?;
        (0..count).try_for_each(|disk| control.add(disk, kind, bytes))?;
        let timings = (0..count).map(|_| match kind {
            Kind::Spinning => Box::new(spinning::Spinning::new(bytes)) as Box<dyn Timing>,
            Kind::Flash => Box::<flash::Flash>::default(),
        });
        let (served, timings) = (disks.clone(), timings.collect());
        std::thread::spawn(move || {
            let Err(error) = served.serve(timings);
            eprintln!("the modelled disks failed: {error:#}");
            std::process::exit(1);
        });
        (0..count).try_for_each(|disk| control.start(disk))?;
        Ok((disks, (0..count).map(|disk| format!("/dev/ublkb{disk}")).collect()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_stretch(&self, stretch: f64) {
        self.state().stretch = stretch;
    }

    pub fn totals(&self) -> Totals {
        self.state().totals
    }

    pub fn blank(&self) {
        self.state().store = Store::new();
    }

    /// Waits for the work that an array has put off, and gives the totals then.
    pub fn settle(&self) -> Result<Totals> {
        for _ in 0..100 {
            let before = self.totals();
            std::thread::sleep(QUIET);
            let after = self.totals();
            if after.bytes - before.bytes < IDLE_BYTES {
                return Ok(after);
            }
        }
        Err(anyhow!("the disks of an idle array never come to rest"))
    }

    fn serve(&self, mut timings: Vec<Box<dyn Timing>>) -> Result<std::convert::Infallible> {
        // A disk does not wait for its turn on the CPU.
        let thread = std::fs::read_link("/proc/thread-self")?;
        let id = thread.file_name().unwrap_or_default().to_string_lossy();
        shell::run(&format!("chrt --fifo --pid 50 {id}"))?;
        let mut queues = ublk::Queues::open(timings.len())?;
        let mut events_s: Vec<Option<f64>> = vec![None; timings.len()];
        let (mut clock, mut now_s, mut wait) = (Instant::now(), 0.0, None);
        let (mut arrived, mut ended) = (Vec::new(), Vec::new());
        loop {
            queues.wait(wait, &mut arrived)?;
            let state = &mut *self.state();
            let before = std::mem::replace(&mut clock, Instant::now());
            let passed_s = (clock - before).as_secs_f64() / state.stretch;
            now_s += passed_s;
            state.totals.busy_s += wait.map_or(0.0, |_| passed_s);
            for (disk, command) in arrived.drain(..) {
                state.store.apply(disk, command, &queues.data(disk, command))?;
                if matches!(command.action, Action::Read | Action::Write) {
                    state.totals.bytes += command.len;
                }
                timings[disk].accept(now_s, command);
                events_s[disk] = Some(now_s);
            }
            for (disk, event_s) in events_s.iter_mut().enumerate() {
                if event_s.is_some_and(|event_s| event_s <= now_s) {
                    *event_s = timings[disk].advance(now_s, &mut ended);
                    ended.drain(..).try_for_each(|command| queues.end(disk, command))?;
                }
            }
            let next_s = events_s.iter().flatten().copied().reduce(f64::min);
            wait = next_s.map(|next_s| {
                Duration::from_secs_f64((next_s - now_s) * state.stretch)
                    .saturating_sub(clock.elapsed())
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 4_000_000 << 20;

    /// The seconds that `commands` take, each sent when the one before has ended.
    fn seconds(mut disk: impl Timing, commands: impl Iterator<Item = Command>) -> f64 {
        let (mut now_s, mut ended) = (0.0, Vec::new());
        for command in commands {
            disk.accept(now_s, command);
            while let Some(next_s) = disk.advance(now_s, &mut ended).filter(|_| ended.is_empty()) {
                now_s = next_s;
            }
            assert_eq!(ended.drain(..).count(), 1);
        }
        now_s
    }

    fn command(action: Action, at: u64, len: u64) -> Command {
        Command { tag: 0, action, fua: false, at, len }
    }

    fn stream(action: Action) -> impl Iterator<Item = Command> {
        let commands = (0..1000).map(move |index| command(action, index * 1_000_000, 1_000_000));
        commands.chain([command(Action::Flush, 0, 0)])
    }

    fn scattered(action: Action) -> impl Iterator<Item = Command> {
        let place = |index: u64| index.pow(3).wrapping_mul(0x9e37_79b9_7f4a_7c15) % SIZE;
        (0..1000).map(move |index| command(action, place(index), 4096))
    }

    #[track_caller]
    fn assert_near(found: f64, wanted: f64) {
        assert!((found / wanted - 1.0).abs() < 0.06, "{found} is not near {wanted}");
    }

    #[test]
    fn a_spinning_disk_streams_at_its_rate_and_pays_for_seeks() {
        let disk = || spinning::Spinning::new(SIZE);
        for action in [Action::Read, Action::Write, Action::Zero] {
            assert_near(seconds(disk(), stream(action)), 5.0);
        }
        // 1 ms to settle, 8/15 of the 14 ms stroke, and half a turn.
        assert_near(seconds(disk(), scattered(Action::Read)), 12.6);
        let durable = scattered(Action::Write).map(|write| Command { fua: true, ..write });
        assert_near(seconds(disk(), durable), 12.6);
        assert_eq!(seconds(disk(), scattered(Action::Write).take(100)), 0.0);
    }

    #[test]
    fn flash_streams_at_its_rate_and_pays_for_durability() {
        let disk = flash::Flash::default;
        assert_near(seconds(disk(), stream(Action::Read)), 2.08);
        assert_near(seconds(disk(), stream(Action::Write)), 2.5);
        assert_near(seconds(disk(), scattered(Action::Read)), 0.088);
        let durable = scattered(Action::Write).map(|write| Command { fua: true, ..write });
        assert_near(seconds(disk(), durable), 0.52);
    }
}
