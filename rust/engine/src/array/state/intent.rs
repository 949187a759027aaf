// SPDX-License-Identifier: GPL-2.0
//! Owns the intent map as writes see it in bitmap mode: which regions may be written past the
//! journal, and which writes of that kind are under way.

use crate::bits::Bits;
use crate::list::NoMemory;

/// Bits are set for this many neighbouring regions at once, since each update costs a wait.
const CLUSTER_REGIONS: usize = 16;

/// Time is cut into periods, and a bit is cleared once its region was left alone for a whole one.
pub struct Intent {
    /// Set on every member.
    durable: Bits,
    /// To be set.
    wanted: Bits,
    has_wanted: bool,
    /// Written in this period.
    touched: Bits,
    /// Writes under way that began in an even and in an odd period.
    in_flight: [usize; 2],
    period: Period,
}

/// One of two, in turn.
#[derive(Clone, Copy)]
pub struct Period(bool);

fn add_cluster(regions: &mut Bits, region: usize) {
    let first = region - region % CLUSTER_REGIONS;
    (first..first + CLUSTER_REGIONS).for_each(|region| regions.insert(region));
}

impl Intent {
    pub fn new(regions: usize) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            durable: Bits::new(regions)?,
            wanted: Bits::new(regions)?,
            has_wanted: false,
            touched: Bits::new(regions)?,
            in_flight: [0; 2],
            period: Period(false),
        })
    }

    pub fn is_quiet(&self) -> bool {
        self.in_flight == [0; 2]
    }

    pub fn has_wanted(&self) -> bool {
        self.has_wanted
    }

    /// Counts a write to `region` if its bit is durable, and else asks for that.
    #[inline]
    pub fn begin_write(&mut self, region: usize) -> Option<Period> {
        self.touched.insert(region);
        if self.durable.has(region) {
            *self.count(self.period) += 1;
            return Some(self.period);
        }
        add_cluster(&mut self.wanted, region);
        self.has_wanted = true;
        None
    }

    pub fn end_write(&mut self, period: Period) {
        *self.count(period) -= 1;
    }

    /// Moves the wanted bits to `regions`.
    pub fn take_wanted(&mut self, regions: &mut Bits) {
        regions.copy_from(&self.wanted);
        self.wanted.clear();
        self.has_wanted = false;
    }

    pub fn set_durable(&mut self, regions: &Bits) {
        self.durable.union_with(regions);
    }

    /// Whether a write from the period before is still under way.
    pub fn has_late_writes(&mut self) -> bool {
        *self.count(Period(!self.period.0)) > 0
    }

    /// Puts in `kept` the regions whose bits must stay, which is none if `everything` goes.
    pub fn end_period(&mut self, everything: bool, kept: &mut Bits) {
        kept.clear();
        self.touched.iter().filter(|_| !everything).for_each(|region| add_cluster(kept, region));
        let words = self.durable.words_mut().iter_mut().zip(kept.words());
        words.for_each(|(durable, kept)| *durable &= kept);
        self.touched.clear();
        self.period = Period(!self.period.0);
    }

    fn count(&mut self, Period(is_odd): Period) -> &mut usize {
        let [even, odd] = &mut self.in_flight;
        if is_odd {
            odd
        } else {
            even
        }
    }
}
