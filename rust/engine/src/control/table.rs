// SPDX-License-Identifier: GPL-2.0
//! The table line: `<code> <#option words> [options…] <#members> <member>…`.

use super::words::{CodeChoice, Words};
use crate::bits::bit;
use crate::code::Order;
use crate::error::Result;
use crate::format::{Consistency, NAME_BYTES};
use crate::host::MAX_DISKS;
use crate::list::{self, List};
use crate::text::Text;
use crate::{ensure, error};

/// How to open an array, and how to make it if the members are blank.
#[derive(Debug, Default)]
pub struct Setup {
    /// The table's length. The host sets it; 0 asks for nothing.
    pub table_sectors: u64,
    /// Whether nothing may be written. The host sets it.
    pub read_only: bool,
    /// Whether to format blank members.
    pub create: bool,
    /// Whether to start although parity may be wrong or the array was split.
    pub force: bool,
    /// The array to look for, or the identity to give a new one.
    pub id: Option<u128>,
    /// The size of the pool for stripes, if not the default.
    pub memory_bytes: Option<u64>,
    /// How many members the line names as `-` or `missing`.
    pub absent_members: usize,
    /// The places in the line of those named `missing`, a bit each. A new array starts without them.
    pub missing_roles: u64,
    /// The code to expect, or to create.
    pub code: CodeChoice,
    /// A new array's name.
    pub name: Text<NAME_BYTES>,
    /// A new array's data order.
    pub order: Option<Order>,
    /// A new array's element size.
    pub element_bytes: Option<u64>,
    /// A new array's protection against the write hole.
    pub consistency: Option<Consistency>,
    /// Whether a new array has checksums. If not told, it has unless the table is too long for that.
    pub checksums: Option<bool>,
}

impl Setup {
    /// Pins the array that was opened, so that a later resume neither formats nor forces anything.
    pub fn opened(&mut self, id: u128) {
        self.id = Some(id);
        self.create = false;
        self.force = false;
        self.code = CodeChoice::default();
    }

    fn take(&mut self, option: &str, words: &mut Words<'_, '_>) -> Result<()> {
        match option {
            "create" => self.create = true,
            "force" => self.force = true,
            "id" => self.id = Some(parse_id(words.value(option)?)?),
            "memory" => self.memory_bytes = Some(words.size(option)?),
            "name" => self.name = Text::of(checked_name(words.value(option)?)?),
            "order" => self.order = Some(words.keyword(option)?),
            "element_size" => self.element_bytes = Some(words.size(option)?),
            "consistency" => self.consistency = Some(words.keyword(option)?),
            "checksums" => self.checksums = Some(words.switch(option)?),
            _ => self.code.take(option, words)?,
        }
        Ok(())
    }
}

/// A parsed table line.
#[derive(Debug)]
pub struct TableLine<'a> {
    /// The code and the options.
    pub setup: Setup,
    /// The members to open; those given as `-` or `missing` are left out.
    pub members: List<&'a str>,
}

impl<'a> TableLine<'a> {
    /// Parses the words that follow the target's name.
    pub fn parse(words: &[&'a str]) -> Result<Self> {
        let mut words = Words(words);
        let mut setup = Setup::default();
        setup.code.set_family(words.value("the code")?)?;
        let mut options = words.counted("the number of option words")?;
        while let Some(option) = options.next() {
            setup.take(option, &mut options)?;
        }
        let named = words.counted("the number of members")?.0;
        words.finish()?;
        let is_there = |member: &&str| !matches!(*member, "-" | "missing");
        let members = list::collect(named.iter().copied().filter(is_there))?;
        ensure!(!members.is_empty(), Invalid, "the table names no member");
        ensure!(
            members.len() <= MAX_DISKS,
            Invalid,
            "too many members",
            "the limit is {MAX_DISKS}"
        );
        setup.absent_members = named.len().saturating_sub(members.len());
        let missing = named.iter().enumerate().filter(|(_, member)| **member == "missing");
        setup.missing_roles = missing.fold(0, |roles, (role, _)| roles | bit(role));
        Ok(Self { setup, members })
    }
}

fn parse_id(word: &str) -> Result<u128> {
    let id = word.chars().try_fold(0u128, |id, c| Some(id << 4 | u128::from(c.to_digit(16)?)));
    id.filter(|_| word.len() == 32)
        .ok_or_else(|| error!(Invalid, "bad id", "'{word}' is not 32 hexadecimal digits"))
}

pub(super) fn checked_name(word: &str) -> Result<&str> {
    ensure!(word.len() <= NAME_BYTES, Invalid, "name too long", "the limit is {NAME_BYTES} bytes");
    Ok(word)
}
