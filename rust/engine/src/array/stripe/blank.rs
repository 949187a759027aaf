// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which a tier of a written stripe becomes written, and blank again.
//!
//! A blank cell and one that holds zeroes mean the same to parity. So a tier's bit changes only
//! while its cells hold zeroes, and no data goes there before the bit is durable. Whichever bit a
//! crash leaves, the stripe is then whole, and the journal need know nothing of tiers.

use super::context::StripeContext;
use super::touch::Content;
use super::Stripes;
use crate::array::Outcome;
use crate::bits::{bit, ones};
use crate::host::Host;
use crate::ids::{DiskSet, Role};
use crate::layout::Tiers;
use crate::pages::ZERO;
use crate::sync::Task;
use core::ops::Range;

/// A first write opens the tier in its neighbours too, so that a stream waits for few checkpoints:
/// in at most so many stripes, with about so many pages of zeroes.
const OPENED_STRIPES: u32 = 64;
const OPENED_PAGES: u32 = 1024;

impl<H: Host> Stripes<H> {
    /// Readies the touched tiers of a stripe for a write. A `fresh` stripe gets only those.
    #[cold]
    pub(super) async fn open_touched(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        fresh: bool,
    ) -> Outcome {
        let touched = context.touched_tiers();
        if fresh {
            context.set_tiers(touched);
            return Ok(());
        }
        if touched & !context.side.tiers(context.site.stripe) != 0 {
            let _guard = self.sync_requests.changing_tiers.lock(task).await;
            self.open_tiers(task, context, touched).await?;
        }
        context.set_tiers(context.side.tiers(context.site.stripe));
        self.wait_tiers_saved(task).await
    }

    /// Zeroes what is blank of `tiers` in the written stripes around that of `context`, and sets
    /// their bits. Nobody reads or writes blank cells, so their stripes need not be locked.
    async fn open_tiers(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        tiers: Tiers,
    ) -> Outcome {
        let stripes = self.neighbours(context, tiers);
        let StripeContext { side, io_list, access, .. } = context;
        let (layout, mut opened, mut listed) = (&side.layout, 0, 0);
        self.begin_write(task, None).await?;
        self.refresh_access(access);
        io_list.clear();
        for stripe in stripes.clone() {
            let written = side.tiers(stripe);
            if written == 0 || tiers & !written == 0 {
                continue;
            }
            opened |= bit((stripe - stripes.start) as usize);
            let lots = layout.cells_of(stripe, tiers & !written).flat_map(|cell| {
                let firsts = (0..layout.element_pages).step_by(side.max_planes as usize);
                firsts.map(move |plane| (cell, plane))
            });
            for (cell, plane) in lots {
                let (role, member_page) = layout.spot(stripe, cell, plane).unwrap_or((u8::MAX, 0));
                let pages = side.max_planes.min(layout.element_pages - plane);
                io_list.add(Role::from_stored(role), member_page, (0..pages).map(|_| ZERO));
                listed += 1;
                if listed % layout.code.cells() == 0 {
                    self.write_in_place(task, io_list, access, DiskSet::ALL).await;
                    io_list.clear();
                }
            }
        }
        self.write_in_place(task, io_list, access, DiskSet::ALL).await;
        let opened = || ones(opened).map(|number| stripes.start + number as u32);
        opened().for_each(|stripe| self.mark_recent(layout.first_member_page(stripe)));
        // A member that lacks the zeroes must be known to have failed.
        self.wait_committed(task).await?;
        opened().for_each(|stripe| self.add_tiers(&side.written, stripe, tiers));
        Ok(())
    }

    /// The stripes in which a first write to `tiers` opens them.
    fn neighbours(&self, context: &StripeContext, tiers: Tiers) -> Range<u32> {
        let (layout, stripe) = (context.layout(), context.site.stripe);
        let pages: usize = layout.positions(stripe, tiers).map(|pages| pages.len()).sum();
        let count = match self.view().next {
            // Their blank cells may be where a migration has put something else.
            Some(_) => 1,
            None => (OPENED_PAGES / pages.max(1) as u32).clamp(1, OPENED_STRIPES),
        };
        let first = stripe - stripe % count;
        first..layout.stripes().min(first + count)
    }

    /// Makes `tiers` of the stripe unwritten. If it has others, their parity is first rid of these.
    pub async fn close_tiers(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        tiers: Tiers,
    ) -> Outcome {
        let stripe = context.site.stripe;
        let written = context.side.tiers(stripe);
        if written & tiers != 0 && written & !tiers != 0 {
            for positions in context.side.layout.positions(stripe, written & tiers) {
                positions.for_each(|position| context.touched.insert(position as usize));
            }
            context.whole.copy_from(&context.touched);
            let zeroes = |context: &mut StripeContext| {
                context.copy_touched(&self.host, Content::New, |_| Some(ZERO))
            };
            self.write_touched(task, context, false, zeroes).await?;
        }
        // A tier that a neighbour's write has opened meanwhile holds only zeroes, and so can go too.
        let _guard = self.sync_requests.changing_tiers.lock(task).await;
        self.set_tiers(&context.side.written, stripe, written & !tiers);
        Ok(())
    }
}
