//! What a host calls on an [`Array`]. See also [`Array::open`], [`Array::command`] and
//! [`Array::status`].

use super::{Array, FIRST_LANE, FIRST_WORKER, FOREMAN, RECORDER, SYNCER, TRIMMER, WORKERS};
use crate::host::CALLER;
use crate::host::{DiskId, DiskMask, Extent, Host, IoFailed, Request, RequestKind, TaskId, Ticket};
use crate::sync::Task;

/// Stands for a request in flight, which a change of layout or members must wait for.
#[derive(Clone, Copy, Debug)]
pub struct Pass(pub u8);

/// Sectors of a read that one member can serve as they are.
#[derive(Clone, Copy, Debug)]
pub struct Leg {
    /// The member.
    pub disk: DiskId,
    /// Where on it.
    pub sector: u64,
    /// How much of the request.
    pub sectors: u32,
}

/// How the first part of a request is served. The host offers the rest again.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// The host reads from a member straight into the request, then calls
    /// [`direct_done`](Array::direct_done). If the read fails it also [`submit`](Array::submit)s
    /// the request, with the default ticket.
    Direct {
        /// What to read. The host may add some of [`legs_after`](Array::legs_after) it.
        leg: Leg,
        /// For `direct_done`.
        pass: Pass,
    },
    /// The host [`submit`](Array::submit)s the request.
    Queued {
        /// How much of the request. Submitting more works too, but its stripes then take turns.
        sectors: u32,
        /// The request's first ticket.
        ticket: Ticket,
    },
}

impl<H: Host> Array<H> {
    /// The host that the array was opened on.
    pub fn host(&self) -> &H {
        &self.host
    }

    /// The array's identity.
    pub fn id(&self) -> u128 {
        self.id
    }

    /// The devices that the array holds. The host may close any other, except during a
    /// [`command`](Self::command) that names it. Each change is followed by a logged event.
    pub fn disks(&self) -> DiskMask {
        self.members.with(|members| members.held_disks())
    }

    /// The work of task `id`, for each id from 1 below [`TASKS`](crate::host::TASKS). Those that
    /// the array has no use for end at once. The others never end: after [`close`](Self::close)
    /// they have no I/O under way, and are dropped.
    pub async fn task(&self, id: TaskId) {
        let task = self.as_task(id);
        match id {
            RECORDER => self.run_recorder(task).await,
            SYNCER => self.run_syncer(task).await,
            TRIMMER => self.run_trimmer(task).await,
            FOREMAN => self.run_foreman(task).await,
            FIRST_LANE.. => self.run_lane(task, usize::from(id - FIRST_LANE)).await,
            FIRST_WORKER.. if usize::from(id - FIRST_WORKER) < WORKERS => {
                self.run_worker(task).await
            }
            _ => {}
        }
    }

    /// Decides how the start of `extent` is served. Never waits.
    pub fn admit(&self, extent: Extent) -> Route {
        // A lost count only makes a job a little bolder, so this need not be atomic.
        self.activity.set(self.activity.get().wrapping_add(1));
        match extent.kind {
            RequestKind::Read | RequestKind::Write => self.cut(extent),
            _ => Route::Queued { sectors: extent.sectors, ticket: Ticket::default() },
        }
    }

    /// The legs of `extent` that follow its `first`, up to a part that no member can serve.
    /// They share the pass of the first: whatever must wait for one of them waits for that.
    pub fn legs_after(&self, mut extent: Extent, first: Leg) -> impl Iterator<Item = Leg> + '_ {
        let legs = core::iter::successors(Some(first), move |last| {
            extent.sector += u64::from(last.sectors);
            extent.sectors = extent.sectors.checked_sub(last.sectors).filter(|&left| left > 0)?;
            self.leg(extent)
        });
        legs.skip(1)
    }

    /// Ends a [`Route::Direct`]. May be called from an interrupt.
    pub fn direct_done(&self, pass: Pass) {
        self.gates.leave(&self.host, pass);
    }

    /// Takes a request, to end it with [`Host::complete`], perhaps before returning. Never waits.
    pub fn submit(&self, request: H::Request) {
        match request.extent().kind {
            RequestKind::Flush => self.queue_flush(request),
            RequestKind::Read => self.route(request),
            _ if self.read_only => self.host.complete(request, Err(IoFailed)),
            _ => self.route(request),
        }
    }

    /// Stops the jobs and leaves the members clean. No request may be in flight, and no command
    /// may follow.
    pub async fn close(&self) {
        let task = self.as_task(CALLER);
        self.control.take(task).await.keep();
        self.shut_down(task).await;
    }

    pub(super) fn as_task(&self, id: TaskId) -> Task<'_, H> {
        Task { host: &self.host, id }
    }
}

/// Fails to compile unless a host may run the engine's futures on any thread.
#[allow(dead_code, reason = "checked when compiling")]
fn futures_are_send<H: Host>(array: &Array<H>, host: H, setup: &crate::control::Setup) {
    fn check(_: impl Send) {}
    check(array.task(CALLER));
    check(array.close());
    check(array.command(crate::control::Message::Report, &mut crate::text::Text::<1>::default()));
    check(Array::open(host, 0, setup));
}
