// SPDX-License-Identifier: GPL-2.0
//! Words that table lines and messages share.

use crate::code::{Code, CodeRequest, Family};
use crate::error::Result;
use crate::keyword::Keyword;
use crate::list::{self, List};
use crate::wire::Reader;
use crate::{ensure, error};
use core::str::FromStr;

/// Reads a size in bytes: `4096`, `64k`, `64KiB`, `1.5T`. All units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let size = || {
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at_checked(digits)?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
        let unit = unit_bytes(unit)?;
        let scale = 10u64.checked_pow(fraction.len().try_into().ok()?)?;
        // In two parts, as the kernel has no 128-bit division.
        let fraction: u64 = fraction.parse().ok()?;
        let coarse = unit.checked_div(scale)?.checked_mul(fraction)?;
        let fine = unit.checked_rem(scale)?.checked_mul(fraction)?.checked_div(scale)?;
        let part = coarse.checked_add(fine)?;
        whole.parse::<u64>().ok()?.checked_mul(unit)?.checked_add(part)
    };
    size().ok_or_else(|| error!(Invalid, "not a size", "'{text}'; write 4096, 64k, 64KiB or 1.5T"))
}

fn unit_bytes(unit: &str) -> Option<u64> {
    if unit.is_empty() || unit.eq_ignore_ascii_case("b") {
        return Some(1);
    }
    let (letter, rest) = unit.split_at_checked(1)?;
    let units = [("k", 10), ("m", 20), ("g", 30), ("t", 40), ("p", 50)];
    let (_, shift) = units.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(letter))?;
    ["", "b", "ib"].iter().any(|end| end.eq_ignore_ascii_case(rest)).then(|| 1 << shift)
}

/// The words of a table line or message that are still to be read.
pub(super) struct Words<'w, 'a>(pub(super) &'w [&'a str]);

impl<'w, 'a> Words<'w, 'a> {
    pub(super) fn next(&mut self) -> Option<&'a str> {
        let (first, rest) = self.0.split_first()?;
        self.0 = rest;
        Some(first)
    }

    pub(super) fn value(&mut self, of: &str) -> Result<&'a str> {
        self.next().ok_or_else(|| error!(Invalid, "too few words", "{of} needs a value"))
    }

    pub(super) fn number<T: FromStr>(&mut self, of: &str) -> Result<T> {
        let word = self.value(of)?;
        word.parse().map_err(|_| error!(Invalid, "bad number", "{of} cannot be '{word}'"))
    }

    pub(super) fn hexadecimal(&mut self, of: &str) -> Result<u64> {
        let word = self.value(of)?;
        u64::from_str_radix(word, 16)
            .map_err(|_| error!(Invalid, "bad number", "{of} cannot be '{word}'"))
    }

    pub(super) fn size(&mut self, of: &str) -> Result<u64> {
        parse_size(self.value(of)?)
    }

    pub(super) fn keyword<T: Keyword>(&mut self, of: &str) -> Result<T> {
        T::from_word(self.value(of)?)
    }

    /// Whether the next word is `on` rather than `off`.
    pub(super) fn switch(&mut self, of: &str) -> Result<bool> {
        match self.value(of)? {
            "on" => Ok(true),
            "off" => Ok(false),
            word => Err(error!(Invalid, "unknown value", "'{word}' is none of: on off")),
        }
    }

    /// Takes the next word if it is `flag`.
    pub(super) fn flag(&mut self, flag: &str) -> bool {
        self.0.first() == Some(&flag) && self.next().is_some()
    }

    /// Takes a count and that many words.
    pub(super) fn counted(&mut self, of: &str) -> Result<Words<'w, 'a>> {
        let count: usize = self.number(of)?;
        let left = self.0.len();
        let (taken, rest) = self.0.split_at_checked(count).ok_or_else(|| {
            error!(Invalid, "too few words", "{of} is {count}, but only {left} words follow")
        })?;
        self.0 = rest;
        Ok(Words(taken))
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.next()
            .map_or(Ok(()), |word| Err(error!(Invalid, "too many words", "from '{word}' on")))
    }
}

/// Which code is asked for.
#[derive(Debug, Default)]
pub struct CodeChoice {
    /// The family, if one was named.
    pub family: Option<Family>,
    /// The number of parity disks.
    pub parity: Option<u8>,
    /// The prime.
    pub prime: Option<u8>,
    /// The width up to which growth changes no parity.
    pub max_disks: Option<u8>,
    /// A user's code, as [`Code::encode`] writes it.
    pub equations: List<u8>,
}

impl CodeChoice {
    /// Makes the code for `disks` disks. A user's code is validated and proved again.
    pub fn build(&self, disks: usize, seed: u64) -> Result<Code> {
        if self.equations.is_empty() {
            let family = self.family.unwrap_or(Family::DEFAULT);
            ensure!(family != Family::Custom, Invalid, "a custom code needs the option equations");
            let Self { parity, prime, max_disks, .. } = *self;
            return Code::build(&CodeRequest { family, disks, parity, prime, max_disks, seed });
        }
        let code = Code::decode(&mut Reader::new(&self.equations))?;
        let wide = code.columns();
        ensure!(
            wide == disks,
            Invalid,
            "wrong number of disks",
            "the code takes {wide}, not {disks}"
        );
        code.proved()
    }

    pub(super) fn set_family(&mut self, word: &str) -> Result<()> {
        self.family = Some(if word == "custom" { Family::Custom } else { Family::parse(word)? });
        Ok(())
    }

    /// Takes the value of `option`, which must be one that describes a code.
    pub(super) fn take(&mut self, option: &str, words: &mut Words<'_, '_>) -> Result<()> {
        match option {
            "parity" => self.parity = Some(words.number(option)?),
            "prime" => self.prime = Some(words.number(option)?),
            "max_disks" => self.max_disks = Some(words.number(option)?),
            "equations" => self.equations = from_hex(words.value(option)?)?,
            _ => return Err(error!(Invalid, "unknown option", "'{option}'")),
        }
        Ok(())
    }
}

fn from_hex(text: &str) -> Result<List<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    list::try_collect(text.as_bytes().chunks(2).map(|pair| {
        let digits = pair.first().and_then(digit).zip(pair.get(1).and_then(digit));
        let byte = digits.map(|(high, low)| ((high << 4) | low) as u8);
        byte.ok_or_else(|| error!(Invalid, "equations are not pairs of hexadecimal digits"))
    }))
}
