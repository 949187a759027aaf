// SPDX-License-Identifier: GPL-2.0
//! Turns a request into a code, or into a refusal that says what would work.

use super::{arrays, cauchy, is_prime, random, Code, Family, Identity};
use super::{MAX_COLUMNS, MAX_PARITY_DISKS};
use crate::error::{Error, Result};
use crate::text::Text;
use crate::{ensure, error};

const PRIMES: core::ops::RangeInclusive<usize> = 5..=61;
const NO_FIT: &str = "the code does not fit this many disks";

/// What the administrator asked for.
#[derive(Clone, Copy, Debug)]
pub struct CodeRequest {
    /// The construction.
    pub family: Family,
    /// The width.
    pub disks: usize,
    /// Parity disks, which only `crs` and `rbec` let one choose.
    pub parity: Option<u8>,
    /// The prime to build on.
    pub prime: Option<u8>,
    /// The width to leave room for.
    pub max_disks: Option<u8>,
    /// Where the search for an `rbec` matrix starts.
    pub seed: u64,
}

impl CodeRequest {
    /// Asks for `family` on `disks` with every default.
    pub fn new(family: Family, disks: usize) -> Self {
        Self { family, disks, parity: None, prime: None, max_disks: None, seed: 0 }
    }

    fn room(&self) -> usize {
        self.max_disks.map_or(self.disks, usize::from)
    }
}

impl Code {
    /// The built-in code that `request` describes.
    pub fn build(request: &CodeRequest) -> Result<Code> {
        build(request, None)
    }

    /// The same family on `disks`, with the same prime or matrix entries where they still fit.
    pub fn resized(&self, disks: usize, parity: Option<u8>, seed: u64) -> Result<Code> {
        let family = self.family();
        let parity_now = self.parity_disks() as u8;
        if family == Family::Custom {
            ensure!(
                disks == self.columns() && parity.is_none_or(|parity| parity == parity_now),
                Invalid,
                NO_FIT,
                "{} came from a code file and has one shape, of {} disks; name another code",
                self.name(),
                self.columns()
            );
            return self.try_clone();
        }
        let prime = self.prime().filter(|&p| usable(p) && family.widths(p.into()).contains(&disks));
        let has_matrix = matches!(family, Family::Crs | Family::Rbec);
        let parity = parity.or(has_matrix.then_some(parity_now));
        build(&CodeRequest { family, disks, parity, prime, max_disks: None, seed }, Some(self))
    }
}

impl Identity {
    pub(super) fn built_in(family: Family, max_disks: usize, tolerance: usize) -> Self {
        Self { family, name: Text::of(family), prime: None, max_disks, tolerance }
    }
}

fn build(request: &CodeRequest, earlier: Option<&Code>) -> Result<Code> {
    let CodeRequest { family, disks, .. } = *request;
    ensure!(family != Family::Custom, Invalid, "a custom code needs a code file");
    check_room(request)?;
    match family {
        Family::Crs => {
            let parity = matrix_parity(request, 1, 2)?;
            let kept = earlier.map_or(0, Code::rows);
            cauchy::build(disks - parity, parity, request.room(), kept)
        }
        Family::Rbec => {
            let parity = matrix_parity(request, 2, 3)?;
            random::build(disks - parity, parity, request.room(), request.seed, earlier)
        }
        _ => {
            ensure!(
                request.parity.is_none_or(|parity| parity == 2),
                Invalid,
                "the code does not fit this many parity disks",
                "{family} always has 2; crs takes 1 to {MAX_PARITY_DISKS}"
            );
            arrays::build(family, choose_prime(request)?, disks)
        }
    }
}

fn check_room(request: &CodeRequest) -> Result<()> {
    let (CodeRequest { family, disks, .. }, room) = (*request, request.room());
    if room == disks {
        return Ok(());
    }
    let summary = "the code cannot leave that much room";
    ensure!(room > disks, Invalid, summary, "max-disks is {room}, less than the {disks} disks");
    ensure!(room <= MAX_COLUMNS, Invalid, summary, "max-disks is at most {MAX_COLUMNS}");
    ensure!(
        family.can_be_shortened(),
        Invalid,
        summary,
        "{family} has no spare columns; blaumroth, rdp, evenodd, gevenodd, gxcode, crs and rbec do"
    );
    Ok(())
}

fn matrix_parity(request: &CodeRequest, least: usize, default: usize) -> Result<usize> {
    let CodeRequest { family, disks, .. } = *request;
    ensure!(request.prime.is_none(), Invalid, "the code takes no prime", "{family} has none");
    let parity = request.parity.map_or(default, usize::from);
    ensure!(
        (least..=MAX_PARITY_DISKS).contains(&parity),
        Invalid,
        "the code does not fit this many parity disks",
        "{family} takes {least} to {MAX_PARITY_DISKS}, not {parity}"
    );
    ensure!(
        (parity + 1..=MAX_COLUMNS).contains(&disks),
        Invalid,
        NO_FIT,
        "{family} with {parity} parity disks takes {} to {MAX_COLUMNS} disks, not {disks}",
        parity + 1
    );
    Ok(parity)
}

fn usable(prime: u8) -> bool {
    PRIMES.contains(&prime.into()) && is_prime(prime.into())
}

fn choose_prime(request: &CodeRequest) -> Result<usize> {
    let (CodeRequest { family, disks, .. }, room) = (*request, request.room());
    if let Some(prime) = request.prime {
        let (least, most) = PRIMES.into_inner();
        let summary = "the prime is unusable";
        ensure!(usable(prime), Invalid, summary, "{prime} is not a prime from {least} to {most}");
    }
    let allowed = |p: &usize| request.prime.map_or(is_prime(*p), |prime| *p == prime.into());
    let fitting =
        |width| PRIMES.filter(allowed).filter(move |&p| family.widths(p).contains(&width));
    let mut primes = fitting(disks).filter(|&p| family.widths(p).contains(&room));
    let chosen = match family {
        // 17 gives strips of 16 cells; the others keep the choice of strip sizes small.
        Family::BlaumRoth if request.prime.is_none() => {
            primes.find(|&p| (p == 17 && room <= 16) || p == 37 || p == 47)
        }
        // The larger prime has the wider S-Codes still ahead of it.
        Family::Scode => primes.next_back(),
        _ => primes.next(),
    };
    let fits = |width| fitting(width).next().is_some();
    chosen.ok_or_else(|| no_fit(request, if fits(disks) { room } else { disks }, fits))
}

fn no_fit(request: &CodeRequest, width: usize, fits: impl Fn(usize) -> bool) -> Error {
    let code: Text<40> = match request.prime {
        Some(prime) => Text::of(format_args!("{} with prime {prime}", request.family)),
        None => Text::of(request.family),
    };
    let below = (0..width.min(MAX_COLUMNS + 1)).rfind(|&other| fits(other));
    let above = (width..=MAX_COLUMNS).find(|&other| fits(other));
    match (below, above) {
        (Some(below), Some(above)) => {
            error!(Invalid, NO_FIT, "{code} takes {below} or {above} disks, but not {width}")
        }
        (Some(most), None) => {
            error!(Invalid, NO_FIT, "{code} takes at most {most} disks, not {width}")
        }
        (None, Some(least)) => {
            error!(Invalid, NO_FIT, "{code} takes at least {least} disks, not {width}")
        }
        (None, None) => error!(Invalid, NO_FIT, "{code} is past the limit of {MAX_COLUMNS} disks"),
    }
}
