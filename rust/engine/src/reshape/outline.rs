// SPDX-License-Identifier: GPL-2.0
//! A layout without its code, which is too large to pass around on the kernel's stack.

use super::space::Space;
use crate::code::Code;
use crate::error::Result;
use crate::layout::{Layout, Method, Parts, Pattern, Placement, Runs, SlotMap};
use crate::list;
use ecraid_base::Shared;

/// The fields of [`Parts`] that a reshape decides.
pub struct Outline {
    pub element_pages: u32,
    pub slots: SlotMap,
    pub runs: Runs,
    pub pattern: Pattern,
    pub placement: Placement,
    pub map_key: u64,
}

impl Outline {
    /// The same as `old`.
    #[inline(never)]
    pub fn of(old: &Layout) -> Result<Self> {
        Ok(Self {
            element_pages: old.element_pages,
            slots: old.slots.moved(Method::InPlace)?,
            runs: Runs::new(&list::collect(old.runs.list().iter().map(|&(_, run)| run))?)?,
            pattern: old.pattern.try_clone()?,
            placement: old.placement.try_clone()?,
            map_key: old.map_key,
        })
    }

    /// The layout with `code`, and the order and band height of `old`.
    #[inline(never)]
    pub fn with_code(self, code: &Code, old: &Layout) -> Result<Shared<Layout>> {
        let Self { element_pages, slots, runs, pattern, placement, map_key } = self;
        let (code, order, slot_pages) = (code.try_clone()?, old.order, old.slot_pages);
        let parts = Parts {
            code,
            order,
            element_pages,
            slot_pages,
            slots,
            runs,
            pattern,
            placement,
            map_key,
        };
        Ok(Shared::new(Layout::new(parts)?)?)
    }
}

/// The stripes of `old` with the address space cut or extended to `pages`.
#[inline(never)]
pub fn with_capacity(old: &Layout, pages: u64, map_key: u64) -> Result<Shared<Layout>> {
    let runs = Space::holding(old, pages, old.pattern.indexes())?.filled_to(pages)?;
    Outline { runs, map_key, ..Outline::of(old)? }.with_code(&old.code, old)
}
