//! A running array. [`api`] is what hosts call; `Documentation/design.md` tells how it works.
//!
//! Tasks wait for things in this order, and never against it: the control turn, a lane, pages,
//! the log, the checkpoint turn, the desk.

pub mod api;
mod bench;
mod checkpoint;
mod commands;
mod commit;
mod complete;
mod fetch;
mod gate;
mod intent;
mod jobs;
mod join;
mod journal;
mod lane;
mod load;
mod maps;
mod marks;
mod members;
mod mend;
mod open;
mod overlay;
mod puts;
mod replay;
mod report;
mod reshape;
mod salvage;
mod scan;
mod sleep;
mod store;
mod stragglers;
mod stream;
mod trim;
mod verify;
mod view;

pub use api::{Leg, Pass, Route};

use crate::format::{Checkpoint, Frame, NAME_BYTES};
use crate::host::{Host, IoFailed, TaskId, FIRST_LANE, TASKS};
use crate::list::List;
use crate::pages::Pool;
use crate::sync::{Monitor, Turns};
use crate::text::Text;
use ecraid_base::{Lock, Shared, Word};

/// Records changes of the roster and of the intent map.
const RECORDER: TaskId = 1;
/// Serves flushes and makes checkpoints.
const SYNCER: TaskId = 2;
/// Serves discards of whole stripes.
const TRIMMER: TaskId = 3;
/// Runs the background jobs.
const FOREMAN: TaskId = 4;
/// The first of those that work on stripes for the jobs.
const FIRST_WORKER: TaskId = 5;
const WORKERS: usize = 8;
const MAX_LANES: usize = TASKS - FIRST_LANE as usize;

/// The outcome of work that only the array's failure, or lost data, can stop.
type Outcome<T = ()> = Result<T, IoFailed>;

/// A running array.
pub struct Array<H: Host> {
    host: H,
    id: u128,
    name: Text<NAME_BYTES>,
    frame: Frame,
    read_only: bool,
    table_sectors: u64,
    memory_bytes: Option<u64>,

    view: Lock<Shared<view::View>>,
    gates: gate::Gates<H>,
    lanes: List<Monitor<lane::Lane<H>>>,
    streams: stream::Streams,
    pool: Pool,
    journal: journal::Journal,
    /// What a read-only array reads from the log instead of from its place.
    overlay: overlay::Overlay,
    trims: Monitor<trim::Trims<H>>,

    members: Monitor<members::Members>,
    /// What the I/O path needs of `members` without its lock.
    hints: members::Hints,
    maps: maps::RegionMaps,
    /// The right to write metadata.
    desk: Turns<commit::Desk>,
    checkpointing: Turns<()>,
    syncs: checkpoint::Syncs<H>,
    /// The jobs' cursors now, and at the last checkpoint.
    progress: Lock<Checkpoint>,
    saved_progress: Lock<Checkpoint>,

    /// The right to fence, drain and change the layout or the members. A job's step holds it.
    control: Turns<view::Reserve>,
    crew: Monitor<jobs::Crew>,
    /// Counts users' requests, so that jobs can tell when to hold back.
    activity: Word,
    /// The role, as a mask, that was last found wrong, which a search tries first.
    last_suspect: Word,
}
