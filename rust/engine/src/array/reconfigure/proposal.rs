// SPDX-License-Identifier: GPL-2.0
//! Turns a request for a reshape into a proposal and its price. Nothing here changes the array.

use super::Reconfigure;
use crate::code::Code;
use crate::control::{Keyword, Reshape, Size, Strategy};
use crate::error::Result;
use crate::host::{DiskId, Host, PAGE_BYTES, PAGE_SECTORS};
use crate::ids::{DiskSet, Role, RoleSet, Set};
use crate::layout::{Layout, Method};
use crate::list::{self, List};
use crate::pages::ZEROES;
use crate::reshape::{self, Cost, Goal, Proposal, Route};
use crate::text::{shown, Json, JsonList};
use crate::{ensure, error};
use core::fmt::Write;
use ecraid_base::Shared;

/// What a request comes to, before a strategy is chosen.
pub(super) struct Draft {
    /// The present layout, over all the space that the members have now.
    pub old: Shared<Layout>,
    /// The codes that the request allows.
    codes: List<Code>,
    roles: List<u8>,
    /// The role of each added disk, in their order.
    pub added_roles: RoleSet,
    size_pages: Option<u64>,
    map_key: u64,
}

/// One strategy's result.
struct Estimate {
    strategy: Strategy,
    method: Option<Method>,
    layout: Shared<Layout>,
    routes: List<Route>,
    cost: Cost,
    /// What long writes cost afterwards in the space that there is now, and in what is added.
    write_percents: [Option<u32>; 2],
}

impl<H: Host> Reconfigure<H> {
    pub(super) fn draft(&self, request: &Reshape) -> Result<Draft> {
        self.check_idle()?;
        let whole = self.members.with(|members| members.is_whole());
        ensure!(
            whole,
            Busy,
            "the array is degraded",
            "replace its missing members before a reshape"
        );
        let mut old = self.view().layouts.current.clone();
        let (add, remove) = (DiskSet::from_bits(request.add), DiskSet::from_bits(request.remove));
        let old_roles = RoleSet::from_bits(old.placement.role_mask());
        let mut kept = old_roles;
        for disk in remove.iter() {
            let role = self.member(disk)?.role().filter(|_| self.is_in_use(disk));
            let name = self.disk_name(disk);
            kept &= !Set::of(role.ok_or_else(|| {
                error!(Invalid, "it holds no data", "remove {name} without a reshape")
            })?);
        }
        for disk in add.iter() {
            ensure!(
                !self.is_in_use(disk),
                Invalid,
                "already a member",
                "{} is in use in this array",
                self.disk_name(disk)
            );
            self.check_fits(disk)?;
        }
        let added_roles: RoleSet = (!old_roles).iter().take(add.len()).collect();
        let roles = list::collect((kept | added_roles).iter().map(Role::stored))?;
        let codes = reshape::next_codes(
            &old.code,
            &request.code,
            kept.len() + add.len(),
            self.host.random(),
        )?;
        let bands = self.bands_on(self.writable_disks() | add, &old);
        if bands > old.slots.bands() {
            old = reshape::enlarge(&old, bands)?;
        }
        let size_pages = match request.size {
            Size::Max => None,
            Size::Bytes(bytes) => Some(bytes / PAGE_BYTES as u64),
        };
        ensure!(
            size_pages != Some(0),
            Invalid,
            "size too small",
            "the least is {PAGE_BYTES} bytes"
        );
        let map_key = self.host.random() << 1 | u64::from(1 - old.side());
        Ok(Draft { old, codes, roles, added_roles, size_pages, map_key })
    }

    fn is_in_use(&self, disk: DiskId) -> bool {
        self.writable_disks().has(disk)
    }

    /// The bands of `layout` that the smallest of `disks` and the written map have room for.
    fn bands_on(&self, disks: DiskSet, layout: &Layout) -> u32 {
        let pages = disks.iter().map(|disk| self.host.disk(disk).sectors / PAGE_SECTORS).min();
        let usable = self.frame.usable_pages(pages.unwrap_or(0));
        let slots =
            usable.saturating_sub(self.pages_for_sums(usable)) / u64::from(layout.slot_pages);
        let most_stripes = self.frame.max_stripes() >> layout.map_shift();
        slots.saturating_sub(1).min(most_stripes / u64::from(layout.band_stripes())) as u32
    }

    pub(super) fn propose(&self, draft: &Draft, strategy: Strategy) -> Result<Proposal> {
        self.route(draft, strategy, &mut List::new())
    }

    fn route(
        &self,
        draft: &Draft,
        strategy: Strategy,
        routes: &mut List<Route>,
    ) -> Result<Proposal> {
        let goal = Goal {
            code: draft.codes.first().ok_or_else(|| error!(Invalid, "no code fits"))?,
            roles: &draft.roles,
            size_pages: draft.size_pages,
            map_key: draft.map_key,
        };
        reshape::propose_cheapest(&draft.old, &self.frame, &goal, &draft.codes, strategy, routes)
    }

    fn estimate(&self, draft: &Draft, strategy: Strategy) -> Result<Estimate> {
        let mut routes = List::new();
        let proposal = self.route(draft, strategy, &mut routes)?;
        let view = self.view();
        let written = |stripe| view.current.tiers(stripe);
        let (stripes, window) =
            (view.current.written.count(), self.restripe_window_pages(&draft.old));
        let mut cost =
            reshape::cost_in_windows(&draft.old, &proposal, stripes, &written, window as u32)?;
        // Both ends of each added disk are wiped.
        cost.written_pages += draft.added_roles.len() as u64 * 2 * ZEROES.len() as u64;
        if let Proposal::Migrate(next) = &proposal {
            let (read, written) = self.cost_of_sums(next.layout.placement.role_mask());
            (cost.read_pages, cost.written_pages) =
                (cost.read_pages + read, cost.written_pages + written);
        }
        let (layout, old_pages) = (proposal.layout(), draft.old.runs.pages());
        let write_percents = [
            reshape::long_write_percent(layout, 0..old_pages)?,
            reshape::long_write_percent(layout, old_pages..u64::MAX)?,
        ];
        let method = match &proposal {
            Proposal::Now(_) => None,
            Proposal::Migrate(next) => Some(next.method),
        };
        Ok(Estimate { strategy, method, layout: layout.clone(), routes, cost, write_percents })
    }

    pub fn dry_run(&self, request: &Reshape, out: &mut dyn Write) -> Result<()> {
        let draft = self.draft(request)?;
        let chosen = self.estimate(&draft, request.strategy.unwrap_or(Strategy::Minimal))?;
        // With no disk to add, to append would only repeat what `minimal` does.
        let is_other = |&strategy: &Strategy| {
            strategy != chosen.strategy && (strategy != Strategy::Append || request.add != 0)
        };
        let others = Strategy::ALL.iter().map(|&(strategy, _)| strategy).filter(is_other);
        let others = list::collect(others.filter_map(|it| self.estimate(&draft, it).ok()))?;
        let draft = &draft;
        let all = core::iter::once(&chosen)
            .chain(others.iter())
            .map(|estimate| shown(move |out| estimate.fields(draft, &mut Json::new(out)).end()));
        let routes = chosen.routes.iter();
        let routes = routes.map(|it| shown(move |out| route_fields(it, &mut Json::new(out)).end()));
        let mut json = Json::new(out);
        chosen.fields(draft, &mut json).raw("strategies", JsonList(all));
        let _ = json.raw("routes", JsonList(routes)).end();
        Ok(())
    }
}

fn route_fields<'j, 'o>(route: &Route, json: &'j mut Json<'o>) -> &'j mut Json<'o> {
    json.text("code", route.family)
        .maybe("prime", route.prime)
        .raw("in_place", !route.restripes)
        .raw("full_array_bytes", route.pages * PAGE_BYTES as u64)
}

impl Estimate {
    fn fields<'j, 'o>(&self, draft: &Draft, json: &'j mut Json<'o>) -> &'j mut Json<'o> {
        let (old, new) = (&draft.old.code, &self.layout.code);
        let how = match self.method {
            None => "nothing moves",
            Some(Method::InPlace) if self.strategy == Strategy::Append => "by appending stripes",
            Some(Method::InPlace) => "in place",
            Some(Method::Forward | Method::Backward) => "by restriping",
        };
        let route = shown(|out| {
            write!(
                out,
                "{} on {} disks to {} on {}, {how}",
                old.name(),
                old.columns(),
                new.name(),
                new.columns()
            )
        });
        json.text("strategy", self.strategy.word())
            .text("route", route)
            .raw("read_bytes", self.cost.read_pages * PAGE_BYTES as u64)
            .raw("written_bytes", self.cost.written_pages * PAGE_BYTES as u64)
            .raw("new_size_bytes", self.layout.runs.pages() * PAGE_BYTES as u64)
            .raw("sequential_write_percent", self.cost.sequential_write_percent)
            .raw("fresh_sequential_write_percent", self.cost.fresh_sequential_write_percent)
            .maybe("old_space_write_percent", self.write_percents[0])
            .maybe("new_space_write_percent", self.write_percents[1])
    }
}
