// SPDX-License-Identifier: GPL-2.0
//! Owns the guess at which writes are sequential with a deep queue. The last partial stripe of such
//! a stream is worth holding back for the write that will fill it.

use crate::host::{Extent, Host};
use crate::list::NoMemory;
use crate::sync::{Monitor, Task};
use ecraid_base::Word;

/// The longest that a partial stripe is held back.
const LINGER_MS: u64 = 30;
/// Flags beside a stream's next sector: the write was cut short, and others were in flight.
const CUT: u64 = 2;
const DEEP: u64 = 1;

pub struct Streams {
    /// Where the last few streams go on. Races only cost a wrong guess.
    ends: [Word; 4],
    oldest: Word,
    /// Writes in the lanes, and those of them that are held back.
    writes: Word,
    lingering: Word,
    lingerers: Monitor<()>,
}

impl Streams {
    pub fn new() -> core::result::Result<Self, NoMemory> {
        let word = || Word::new(0);
        let ends = core::array::from_fn(|_| word());
        Ok(Self {
            ends,
            oldest: word(),
            writes: word(),
            lingering: word(),
            lingerers: Monitor::new(())?,
        })
    }

    /// Notes the first `sectors` of a write. Tells whether they end it, and another is likely
    /// to follow before they end.
    #[inline]
    pub fn follow(&self, extent: Extent, sectors: u32) -> bool {
        let stream = self.ends.iter().find(|end| end.get() >> 2 == extent.sector);
        let deep = stream.map(Word::get).is_some_and(|end| match end & CUT {
            0 => self.writes.get() > 0,
            _ => end & DEEP != 0,
        });
        let stream = stream.or_else(|| {
            let oldest = (self.oldest.get() + 1) % 4;
            self.oldest.set(oldest);
            self.ends.get(oldest as usize)
        });
        let cut = sectors < extent.sectors;
        if let Some(stream) = stream {
            stream.set(
                extent.sector.wrapping_add(sectors.into()) << 2
                    | (u64::from(cut) * CUT)
                    | u64::from(deep),
            );
        }
        deep && !cut && !extent.durable
    }

    #[inline]
    pub fn write_began(&self) {
        self.writes.add(1);
    }

    #[inline]
    pub fn writes_ended(&self, host: &impl Host, count: usize) {
        let left = self.writes.add((count as u64).wrapping_neg()) - count as u64;
        if (left.max(1)..).contains(&self.lingering.get()) {
            self.lingerers.update(host, |()| ());
        }
    }

    /// Holds `count` writes back until `has_news`, or until no other write is in flight whose end
    /// could prompt one more. Tells whether there is news.
    pub async fn linger<H: Host>(
        &self,
        task: Task<'_, H>,
        count: usize,
        since_ms: u64,
        has_news: impl Fn() -> bool,
    ) -> bool {
        self.lingering.add(count as u64);
        let news = crate::sync::until(|| {
            self.lingerers.watch(task.id);
            let news = has_news();
            (news || self.writes.get() <= self.lingering.get() || task.is_due(since_ms + LINGER_MS))
                .then_some(news)
        });
        let news = news.await;
        self.lingering.add((count as u64).wrapping_neg());
        news
    }
}
