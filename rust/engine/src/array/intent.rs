//! Clears a write to start: through the log, or past it once its region's intent bit is durable.

use super::commit::Desk;
use super::members::Members;
use super::{Array, Outcome, RECORDER};
use crate::bits::Bits;
use crate::host::{Host, IoFailed};
use crate::list::NoMemory;
use crate::sync::Task;

/// Bits are set for this many neighbouring regions at once, since each update costs a wait.
const CLUSTER_REGIONS: usize = 16;

/// The intent map as writes see it. Time is cut into periods, and a bit is cleared once its region
/// was left alone for a whole one.
pub struct Intent {
    /// Set on every member.
    durable: Bits,
    /// To be set.
    wanted: Bits,
    has_wanted: bool,
    /// Written in this period.
    touched: Bits,
    /// Unlogged writes under way that began in an even and in an odd period.
    in_flight: [usize; 2],
    is_odd: bool,
}

impl Intent {
    pub fn new(regions: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            durable: Bits::new(regions)?,
            wanted: Bits::new(regions)?,
            has_wanted: false,
            touched: Bits::new(regions)?,
            in_flight: [0; 2],
            is_odd: false,
        })
    }

    pub fn is_quiet(&self) -> bool {
        self.in_flight == [0; 2]
    }

    pub fn has_wanted(&self) -> bool {
        self.has_wanted
    }

    fn count(&mut self, odd: bool) -> &mut usize {
        let [even_count, odd_count] = &mut self.in_flight;
        if odd {
            odd_count
        } else {
            even_count
        }
    }
}

/// How a write may go ahead.
#[derive(Clone, Copy)]
pub enum Clearance {
    Logged,
    /// Counted in the period of this oddness until [`Array::end_unlogged`].
    Unlogged(bool),
}

impl<H: Host> Array<H> {
    /// Waits until the roster is recorded and, for an overwrite at `row`, is safe from a crash.
    pub(super) async fn clear_write(
        &self,
        task: Task<'_, H>,
        overwrites: Option<u64>,
    ) -> Outcome<Clearance> {
        self.stir();
        if self.hints.is_logging() {
            return Ok(Clearance::Logged);
        }
        let region = overwrites.map(|row| self.frame.region(row));
        loop {
            let cleared =
                self.members.until(task.id, |members| self.try_clear(members, region)).await;
            match cleared {
                Some(outcome) => return outcome,
                None => self.activate(),
            }
        }
    }

    /// `None` to wait, and `Some(None)` if the array must first be activated.
    fn try_clear(
        &self,
        members: &mut Members,
        region: Option<usize>,
    ) -> Option<Option<Outcome<Clearance>>> {
        if members.access.failed {
            return Some(Some(Err(IoFailed)));
        }
        if !members.roster.dirty {
            return Some(None);
        }
        members.is_recorded().then_some(())?;
        let Some(region) = region.filter(|_| members.roster.unlogged) else {
            return Some(Some(Ok(Clearance::Logged)));
        };
        let intent = &mut members.intent;
        intent.touched.insert(region);
        if intent.durable.has(region) {
            *intent.count(intent.is_odd) += 1;
            return Some(Some(Ok(Clearance::Unlogged(intent.is_odd))));
        }
        let first = region - region % CLUSTER_REGIONS;
        (first..first + CLUSTER_REGIONS).for_each(|region| intent.wanted.insert(region));
        intent.has_wanted = true;
        self.host.wake(RECORDER);
        None
    }

    pub(super) fn end_unlogged(&self, odd: bool) {
        let awaited = self.members.with(|members| {
            *members.intent.count(odd) -= 1;
            members.intent.is_quiet() && !members.is_recorded()
        });
        if awaited {
            self.members.update(&self.host, |_| ());
        }
    }

    /// Puts the wanted bits on the members.
    pub(super) async fn save_intent(&self, task: Task<'_, H>, desk: &mut Desk) -> Outcome {
        self.members.with(|members| {
            desk.regions.copy_from(&members.intent.wanted);
            members.intent.wanted.clear();
            members.intent.has_wanted = false;
        });
        self.maps.intent.add_all(&desk.regions);
        self.save_map(task, desk, &self.maps.intent).await;
        // An eviction while saving holds writes back until it is recorded, so this is safe.
        self.members.update(&self.host, |members| members.intent.durable.union_with(&desk.regions));
        self.record(task, desk).await
    }

    /// Ends the period, and clears the bits of regions that it left alone. Tells if any remain.
    pub(super) async fn sweep_intent(&self, task: Task<'_, H>, everything: bool) -> Outcome<bool> {
        if self.maps.intent.is_empty() {
            return Ok(false);
        }
        let mut desk = self.desk.take(task).await;
        let (resync, stragglers) = self.members.with(|members| {
            (members.roster.resync, *members.intent.count(!members.intent.is_odd) > 0)
        });
        if resync || stragglers {
            return Ok(!resync);
        }
        self.flush_members(task, &mut desk).await?;
        self.members.with(|members| {
            let intent = &mut members.intent;
            desk.regions.clear();
            for region in intent.touched.iter().filter(|_| !everything) {
                let first = region - region % CLUSTER_REGIONS;
                (first..first + CLUSTER_REGIONS).for_each(|region| desk.regions.insert(region));
            }
            let kept = intent.durable.words_mut().iter_mut().zip(desk.regions.words());
            kept.for_each(|(durable, touched)| *durable &= touched);
            intent.touched.clear();
            intent.is_odd = !intent.is_odd;
        });
        self.maps.intent.keep_only(&desk.regions);
        self.save_map(task, &mut desk, &self.maps.intent).await;
        self.record(task, &mut desk).await?;
        Ok(!self.maps.intent.is_empty())
    }
}
