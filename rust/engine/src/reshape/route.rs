// SPDX-License-Identifier: GPL-2.0
//! MDS-Frame's choice of a route: which code a request leads to, where it leaves that open.

use super::{cost, propose, Goal, Proposal};
use crate::code::{Code, CodeRequest, Family};
use crate::control::{CodeChoice, Strategy};
use crate::error::{Cause, Result};
use crate::format::Frame;
use crate::layout::{Layout, Method};
use crate::list::{self, List};

/// Where an array goes whose own family does not fit: the two-parity codes that waste no space. The
/// S-Codes come first, as they fit most widths and lead to each other.
const FAMILIES: [Family; 8] = {
    use Family::{BlaumRoth, Evenodd, Hcode, Hdp, Pcode, Rdp, Scode, Xcode};
    [Scode, Rdp, Evenodd, Hcode, Hdp, Xcode, Pcode, BlaumRoth]
};
/// What a later route must save, in percent. Less than this may be an error of the estimate.
const LEAST_SAVING_PERCENT: u64 = 3;

/// A code that a reshape can lead to, and its price.
pub struct Route {
    pub family: Family,
    pub prime: Option<u8>,
    pub restripes: bool,
    /// The pages read and written, if the array is full.
    pub pages: u64,
}

/// The codes for `disks` disks that `choice` allows after `old`, the most natural first.
#[inline(never)]
pub fn next_codes(old: &Code, choice: &CodeChoice, disks: usize, seed: u64) -> Result<List<Code>> {
    let family = choice.family.unwrap_or(old.family());
    let is_open = choice.equations.is_empty() && choice.prime.is_none();
    let first = if family != old.family() || !is_open || choice.max_disks.is_some() {
        let equations = list::copied(&choice.equations)?;
        CodeChoice { family: Some(family), equations, ..*choice }.build(disks, seed)
    } else if disks == old.columns() && choice.parity.is_none() {
        old.try_clone()
    } else {
        old.resized(disks, choice.parity, seed)
    };
    let request = |family| CodeRequest {
        parity: choice.parity,
        max_disks: choice.max_disks,
        ..CodeRequest::new(family, disks)
    };
    let may_leave_family =
        is_open && choice.family.is_none() && choice.max_disks.is_none() && old.prime().is_some();
    let mut codes = List::new();
    match first {
        Ok(code) => {
            let has_choice = code.prime().is_some_and(|prime| old.prime() != Some(prime));
            codes.push(code)?;
            if is_open && has_choice {
                add_primes(&mut codes, old, request(family))?;
            }
        }
        Err(error) if error.cause == Cause::Invalid && may_leave_family => {
            FAMILIES
                .into_iter()
                .try_for_each(|other| add_primes(&mut codes, old, request(other)))?;
            if codes.is_empty() {
                return Err(error);
            }
        }
        Err(error) => return Err(error),
    }
    Ok(codes)
}

/// Adds the family's own choice of a prime, the old prime, and any other of two S-Codes that fit.
#[inline(never)]
fn add_primes(codes: &mut List<Code>, old: &Code, request: CodeRequest) -> Result<()> {
    let lower = [1, 2].map(|less| (request.disks as u8).checked_sub(less));
    let lower = lower.into_iter().filter(|_| request.family == Family::Scode);
    for prime in [None, old.prime()].into_iter().chain(lower) {
        let code = match Code::build(&CodeRequest { prime, ..request }) {
            Err(error) if error.cause == Cause::Invalid => continue,
            code => code?,
        };
        if !codes
            .iter()
            .any(|known| (known.family(), known.prime()) == (code.family(), code.prime()))
        {
            codes.push(code)?;
        }
    }
    Ok(())
}

/// The way to `goal` with the cheapest of `codes` for its own. Where there are several, those that
/// `strategy` can reach go into `routes`, with the one taken first.
#[inline(never)]
pub fn propose_cheapest(
    old: &Layout,
    frame: &Frame,
    goal: &Goal<'_>,
    codes: &[Code],
    strategy: Strategy,
    routes: &mut List<Route>,
) -> Result<Proposal> {
    let mut best = None;
    for code in codes.iter().filter(|_| codes.len() > 1) {
        match propose(old, frame, &Goal { code, ..*goal }, strategy) {
            Ok(proposal) if enter(routes, old, &proposal)? => best = Some(proposal),
            Err(error) if error.cause != Cause::Invalid => return Err(error),
            _ => {}
        }
    }
    list::sort_by_key(routes.get_mut(1..).unwrap_or_default(), |route| route.pages);
    // If none can be reached, this tells why not.
    best.map_or_else(|| propose(old, frame, goal, strategy), Ok)
}

/// Prices `proposal`, and puts it first if it is the best so far.
#[inline(never)]
fn enter(routes: &mut List<Route>, old: &Layout, proposal: &Proposal) -> Result<bool> {
    let (code, price) = (&proposal.layout().code, cost(old, proposal, u64::MAX)?);
    let pages = price.read_pages + price.written_pages;
    let restripes = matches!(proposal, Proposal::Migrate(next) if next.method != Method::InPlace);
    let beats = |best: &Route| pages < best.pages - best.pages / 100 * LEAST_SAVING_PERCENT;
    let (is_best, last) = (routes.first().is_none_or(beats), routes.len());
    routes.push(Route { family: code.family(), prime: code.prime(), restripes, pages })?;
    if is_best {
        routes.swap(0, last);
    }
    Ok(is_best)
}
