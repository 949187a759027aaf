// SPDX-License-Identifier: GPL-2.0
//! Keeps a read that went straight to a hung member from holding up the array.
//!
//! Such a read cannot end, because the member may still write to its caller's pages. So it is
//! *recalled*: no drain waits for it, and what it brings is thrown away, since its place may have
//! changed by then. The passes do not say which member has a read, so all are recalled together,
//! and the lanes serve every read until the last is back.

use super::admission::DIRECT;
use super::Requests;
use crate::host::Host;

impl<H: Host> Requests<H> {
    /// Whether a direct read that ends now counts as failed.
    #[inline]
    pub fn is_recalling(&self) -> bool {
        self.admission.recalled.get() != 0
    }

    /// For the watcher alone, as is [`end_recall`](Self::end_recall).
    pub fn recall_direct_reads(&self) {
        if !self.is_recalling() {
            self.admission.each(|shard| shard.lends = false);
            self.admission.recalled.add(1);
            self.admission.wake_drainer(&self.host);
        }
    }

    /// Lets reads go straight to members again, if all that were recalled are back.
    pub fn end_recall(&self) {
        let mut direct = (0..self.admission.in_flight.len()).filter(|at| at & DIRECT as usize != 0);
        if self.is_recalling() && direct.all(|pass| self.admission.is_idle(pass)) {
            self.admission.recalled.set(0);
            self.admission.each(|shard| shard.lends = true);
        }
    }
}
