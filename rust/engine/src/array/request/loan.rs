// SPDX-License-Identifier: GPL-2.0
//! Owns the loan of a generation of the write cache to a reshape in place, which then need not read
//! what users have just written.
//!
//! The parity that stays in place covers what the stripes hold, so the reshape can use only pages
//! that equal that. Those of the closed generation do, from the end of its write-back until it is
//! retired: no other generation is written back, and no change to them passes the cache. So the
//! destager waits there for as long as the loan lasts.

use super::{ControlGuard, Requests};
use crate::host::Host;
use crate::sync::Task;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loan {
    None,
    Wanted,
    Granted,
}

impl<H: Host> Requests<H> {
    /// Has a generation written back, and tells whether the stripes now hold all of it. If so it stays
    /// until [`Self::return_generation`]. No fence may be up.
    pub async fn borrow_generation(&self, task: Task<'_, H>, _: &ControlGuard<'_, H>) -> bool {
        self.destaging.with(|work| work.loan = Loan::Wanted);
        self.request_write_back();
        let answer = |loan| (loan != Loan::Wanted).then_some(loan == Loan::Granted);
        self.destaging.until(task.id, |work| answer(work.loan)).await
    }

    pub fn return_generation(&self, _control: &ControlGuard<'_, H>) {
        self.destaging.update(&self.host, |work| work.loan = Loan::None);
    }

    /// The destager's part, once the closed generation has been written back.
    pub(super) async fn lend_generation(&self, task: Task<'_, H>, is_stored: bool) {
        if self.destaging.with(|work| work.loan != Loan::Wanted) {
            return;
        }
        let answer = if is_stored { Loan::Granted } else { Loan::None };
        self.destaging.update(&self.host, |work| work.loan = answer);
        self.destaging.until(task.id, |work| (work.loan != Loan::Granted).then_some(())).await;
    }
}
