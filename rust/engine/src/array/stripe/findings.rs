// SPDX-License-Identifier: GPL-2.0
//! Owns [`Findings`]: what a check has shown of the selected planes, and so which of their cells
//! may be read and which must be decoded.

use super::context::StripeContext;
use super::fetch::Fault;
use crate::bits::Bits;
use crate::host::{DiskId, PageId};
use crate::ids::{Column, ColumnSet, Role, RoleSet, Set};

/// What parity says of some planes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every equation holds. All cells are in memory.
    #[default]
    Agrees,
    /// They hold once these columns are decoded from the others, as they are in memory.
    Wrong(ColumnSet),
    /// Some do not, and nothing says for sure which member is to blame.
    Unexplained,
    /// Too many cells are missing to tell.
    Undecodable,
}

impl Verdict {
    pub fn has_all_cells(self) -> bool {
        matches!(self, Self::Agrees | Self::Wrong(_))
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    /// Whether the stripe has holes or excluded pages.
    pub is_marked: bool,
    /// The outcome of their check, if they had one.
    pub verdict: Verdict,
    /// Columns that are decoded although their members can be read.
    pub wrong: ColumnSet,
    /// Roles that are read from the member that is being filled.
    pub borrowed_roles: RoleSet,
    /// Whether the members disagree, so that nothing may be decoded.
    pub is_inconsistent: bool,
    /// Whether decoding is sound although the resync has yet to come here.
    pub is_synced: bool,
    /// Whether the check has put cells right.
    pub is_rewritten: bool,
    /// Columns with a cell that failed its checksum.
    pub corrupt: ColumnSet,
    /// Whether a cell that the last fetch decoded failed its checksum, and the columns in which one
    /// had none.
    pub is_misdecoded: bool,
    pub unconfirmed: ColumnSet,
    /// Whether a page was read that has no sum, and what parity has since made of such pages.
    pub lacks_sums: bool,
    pub is_vouched_for: bool,
    pub refuses_unknown: bool,
    /// Whether a sum was taken from a page that parity has yet to check.
    pub has_new_sums: bool,
    /// Whether parity is being asked alone, because the sums may have missed a write.
    pub ignores_sums: bool,
}

impl Findings {
    /// Lets fetches read and decode whatever they can, although the members disagree.
    pub fn overrule(&mut self) {
        (self.wrong, self.is_inconsistent) = (Set::EMPTY, false);
    }
}

impl StripeContext {
    #[inline]
    pub(super) fn forget_findings(&mut self) {
        self.bad.clear();
        if self.findings.is_marked {
            self.holes.clear();
            self.excluded.clear();
        }
        self.findings = Findings::default();
        self.access.borrow_roles(Set::EMPTY);
    }

    /// Reads `roles` from their filling members, whose bad sectors are yet to be found.
    pub(super) fn borrow_roles(&mut self, roles: RoleSet) {
        self.findings.borrowed_roles = roles;
        self.bad.clear();
    }

    /// Sets `hopeless` to what the plan that ended in `fault` cannot get.
    pub(super) fn note_hopeless(&mut self, fault: Fault) {
        self.hopeless.copy_from(match fault {
            Fault::Undecodable => self.decoder.undecodable(),
            Fault::Failed | Fault::Unsynced | Fault::Inconsistent => self.decoder.lost(),
        });
    }

    pub(super) fn columns_of(&self, cells: &Bits) -> ColumnSet {
        self.site.columns_of(cells)
    }

    /// The columns that no member is read for.
    #[inline]
    pub(super) fn unread_columns(&self) -> ColumnSet {
        self.site.columns(self.access.unread_roles()) | self.findings.wrong
    }

    /// The columns that have a cell which must be decoded.
    pub(super) fn erased_columns(&self) -> ColumnSet {
        self.unread_columns() | self.columns_of(&self.bad) | self.columns_of(&self.holes)
    }

    /// How many parities are left to check with if `columns` are decoded too.
    pub(super) fn spare_parities(&self, columns: ColumnSet) -> Option<usize> {
        self.code().tolerance().checked_sub((self.erased_columns() | columns).len())
    }

    /// The member pages that `role` holds of the one selected plane, each with its fetched content.
    /// Holes, excluded pages and blank cells are left out.
    pub fn pages_held_by(&self, role: Role) -> impl Iterator<Item = (u64, &[PageId])> {
        let is_sound = |&cell: &usize| {
            !self.holes.has(cell) && !self.excluded.has(cell) && !self.blank.has(cell)
        };
        (0..self.code().cells()).filter(is_sound).filter_map(move |cell| {
            let (holder, member_page) = self.site.spot(cell, self.buffers.planes.start);
            (holder == role).then(|| (member_page, self.buffers.of(cell)))
        })
    }

    pub(super) fn reader_of(&self, column: Column) -> Option<DiskId> {
        self.access.reader(self.site.role_of(column))
    }
}
