// SPDX-License-Identifier: GPL-2.0
//! The built-in constructions and the widths that each fits.

use super::MAX_COLUMNS;
use crate::error;
use crate::error::Result;
use core::fmt;
use core::ops::RangeInclusive;

/// A way to construct a code. The order is part of the on-disk format.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Family {
    /// Row-diagonal parity.
    Rdp,
    /// EVENODD.
    Evenodd,
    /// Generalized EVENODD.
    Gevenodd,
    /// X-Code.
    Xcode,
    /// Generalized X-Code.
    Gxcode,
    /// P-Code.
    Pcode,
    /// H-Code.
    Hcode,
    /// Horizontal-diagonal parity.
    Hdp,
    /// The four S-Codes of MDS-Frame.
    Scode,
    /// Cauchy Reed-Solomon.
    Crs,
    /// Random binary extensive code.
    Rbec,
    /// Blaum and Roth's lowest-density code.
    BlaumRoth,
    /// A user's own equations.
    Custom,
}

impl Family {
    /// What an array gets unless told otherwise.
    pub const DEFAULT: Family = Family::BlaumRoth;

    /// Every family that can be built by name.
    pub const BUILT_IN: [Family; 12] = [
        Family::BlaumRoth,
        Family::Rdp,
        Family::Evenodd,
        Family::Gevenodd,
        Family::Xcode,
        Family::Gxcode,
        Family::Pcode,
        Family::Hcode,
        Family::Hdp,
        Family::Scode,
        Family::Crs,
        Family::Rbec,
    ];

    /// The built-in family of this name, in any case and with hyphens or spaces anywhere.
    pub fn parse(name: &str) -> Result<Family> {
        let letters = name.bytes().filter(|byte| !b"- ".contains(byte));
        let is = |word: &str| word.bytes().eq(letters.clone().map(|b| b.to_ascii_lowercase()));
        let found = Self::BUILT_IN.into_iter().find(|family| is(family.name()));
        let found = found.or(is("cauchyrs").then_some(Family::Crs));
        found.ok_or_else(|| error!(Invalid, "unknown code", "'{name:.40}' is none of {Names}"))
    }

    /// Its name on the command line and in the table.
    pub fn name(self) -> &'static str {
        match self {
            Family::Rdp => "rdp",
            Family::Evenodd => "evenodd",
            Family::Gevenodd => "gevenodd",
            Family::Xcode => "xcode",
            Family::Gxcode => "gxcode",
            Family::Pcode => "pcode",
            Family::Hcode => "hcode",
            Family::Hdp => "hdp",
            Family::Scode => "scode",
            Family::Crs => "crs",
            Family::Rbec => "rbec",
            Family::BlaumRoth => "blaumroth",
            Family::Custom => "custom",
        }
    }

    /// Whether it has columns of data alone, which can be left out as zero and added later.
    pub fn can_be_shortened(self) -> bool {
        use Family::{BlaumRoth, Crs, Evenodd, Gevenodd, Gxcode, Rbec, Rdp};
        matches!(self, Rdp | Evenodd | Gevenodd | Gxcode | BlaumRoth | Crs | Rbec)
    }

    /// The numbers of disks that it fits with the prime `p`.
    pub(super) fn widths(self, p: usize) -> RangeInclusive<usize> {
        let (least, most) = match self {
            Family::Rdp | Family::BlaumRoth => (3, p + 1),
            Family::Evenodd | Family::Gevenodd => (3, p + 2),
            Family::Gxcode => (3, p),
            Family::Xcode => (p, p),
            Family::Pcode => (p - 1, p),
            Family::Hcode => (p + 1, p + 1),
            Family::Hdp => (p - 1, p - 1),
            Family::Scode => (p - 1, p + 2),
            Family::Crs | Family::Rbec | Family::Custom => (1, 0),
        };
        least..=most.min(MAX_COLUMNS)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

struct Names;

impl fmt::Display for Names {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        Family::BUILT_IN.iter().try_for_each(|family| {
            write!(out, "{}{family}", core::mem::replace(&mut separator, ", "))
        })
    }
}

pub(crate) fn is_prime(number: usize) -> bool {
    number >= 2 && (2..number).all(|divisor| number % divisor != 0)
}
