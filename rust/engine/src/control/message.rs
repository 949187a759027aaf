// SPDX-License-Identifier: GPL-2.0
//! Messages to a running array.

use super::table::checked_name;
use super::words::{parse_size, CodeChoice, Words};
use crate::bits::bit;
use crate::error::Result;
use crate::format::{Consistency, Home, Label, RebuildReads};
use crate::host::{DiskId, DiskMask};
use crate::keyword::keywords;
use crate::list::{self, List};
use crate::text::Text;
use crate::{ensure, error};

keywords! {
    /// How a reshape moves data.
    Strategy {
        /// Move as little as possible.
        Minimal = "minimal",
        /// Rewrite into full-width stripes.
        Restripe = "restripe",
        /// Leave the old stripes as they are, and make new ones beside them.
        Append = "append",
    }
}

/// The capacity that a reshape asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Size {
    /// All there is, which must be no less than now.
    #[default]
    Max,
    /// So many bytes.
    Bytes(u64),
}

/// A change of shape.
#[derive(Debug, Default)]
pub struct Reshape {
    /// Disks to take in.
    pub add: DiskMask,
    /// Members to give up.
    pub remove: DiskMask,
    /// The new code. What it leaves open stays as it is.
    pub code: CodeChoice,
    /// The new capacity.
    pub size: Size,
    /// How to move data; minimal if not given.
    pub strategy: Option<Strategy>,
    /// Whether added disks may hold another array's metadata.
    pub force: bool,
    /// Whether only to answer with the cost of each strategy, as JSON.
    pub dry_run: bool,
}

/// A parsed message.
#[derive(Debug)]
pub enum Message {
    /// `report`: answers with the status as JSON.
    Report,
    /// `room`: answers as `reshape dry_run` does, but does not wait for the write cache.
    Room,
    /// `locate OFFSET`: answers with the place of a byte, as JSON.
    Locate(u64),
    /// `fail DEV`
    Fail(DiskId),
    /// `remove DEV`
    Remove(DiskId),
    /// `add DEV [force]`
    Add {
        /// A returning member, a replacement or a spare.
        disk: DiskId,
        /// Whether it may hold another array's metadata.
        force: bool,
    },
    /// `replace OLD NEW [force]`
    Replace {
        /// The member to give up.
        old: DiskId,
        /// The disk to copy it to.
        new: DiskId,
        /// Whether that may hold another array's metadata.
        force: bool,
    },
    /// `scrub [repair]`
    Scrub {
        /// Whether to correct what is found.
        repair: bool,
    },
    /// `scrub repair recompute_parity`: also rewrites parity where no member explains a mismatch.
    RecomputeParity,
    /// `cancel`: ends a scrub.
    Cancel,
    /// `reshape [add DEV]… [remove DEV]… [code CODE] [size SIZE|max] [strategy S] [force] [dry_run]`,
    /// and the table line's options for a code.
    Reshape(Reshape),
    /// `reshape cancel`: moves the data back to where it was.
    CancelReshape,
    /// `replace cancel`: lets the new disks go, and keeps the old members.
    CancelReplace,
    /// `pause`
    Pause,
    /// `resume`
    Resume,
    /// `throttle RATE|auto`, in bytes a second.
    Throttle(Option<u64>),
    /// `consistency journal|bitmap`
    Consistency(Consistency),
    /// `rebuild_reads auto|fewest|sequential`
    RebuildReads(RebuildReads),
    /// `checksums on|off`
    Checksums(bool),
    /// `write_cache on|off`
    WriteCache(bool),
    /// `rename NAME`, in UTF-8.
    Rename(List<u8>),
    /// `home MACHINE HOST`, as hexadecimal numbers.
    Home(Home),
    /// `label DEV SERIAL LINK …`, with `-` for what is not known. The labels name no member yet.
    Label(List<(DiskId, Label)>),
    /// `deadline SECONDS|off`
    Deadline(Option<u32>),
}

impl Message {
    /// Parses `words`. `open` finds a device among those held, or opens it.
    pub fn parse(words: &[&str], open: &mut dyn FnMut(&str) -> Result<DiskId>) -> Result<Self> {
        let mut words = Words(words);
        let verb = words.value("a message")?;
        let message = match verb {
            "report" => Self::Report,
            "room" => Self::Room,
            "locate" => Self::Locate(words.size(verb)?),
            "fail" => Self::Fail(open(words.value(verb)?)?),
            "remove" => Self::Remove(open(words.value(verb)?)?),
            "add" => Self::Add { disk: open(words.value(verb)?)?, force: words.flag("force") },
            "replace" if words.flag("cancel") => Self::CancelReplace,
            "replace" => Self::Replace {
                old: open(words.value(verb)?)?,
                new: open(words.value(verb)?)?,
                force: words.flag("force"),
            },
            "scrub" => match words.flag("repair") {
                true if words.flag("recompute_parity") => Self::RecomputeParity,
                repair => Self::Scrub { repair },
            },
            "cancel" => Self::Cancel,
            "reshape" if words.flag("cancel") => Self::CancelReshape,
            "reshape" => Self::Reshape(Reshape::parse(&mut words, open)?),
            "pause" => Self::Pause,
            "resume" => Self::Resume,
            "throttle" => Self::Throttle(parse_rate(words.value(verb)?)?),
            "consistency" => Self::Consistency(words.keyword(verb)?),
            "rebuild_reads" => Self::RebuildReads(words.keyword(verb)?),
            "checksums" => Self::Checksums(words.switch(verb)?),
            "write_cache" => Self::WriteCache(words.switch(verb)?),
            "rename" => Self::Rename(list::copied(checked_name(words.value(verb)?)?.as_bytes())?),
            "home" => Self::Home(Home {
                machine: words.hexadecimal(verb)?,
                host: words.hexadecimal(verb)?,
            }),
            "label" => Self::Label(parse_labels(&mut words, open)?),
            "deadline" if words.flag("off") => Self::Deadline(None),
            "deadline" => Self::Deadline(Some(check_deadline(words.number(verb)?)?)),
            _ => return Err(error!(Invalid, "unknown message", "'{verb}'")),
        };
        words.finish()?;
        Ok(message)
    }
}

impl Reshape {
    fn parse(
        words: &mut Words<'_, '_>,
        open: &mut dyn FnMut(&str) -> Result<DiskId>,
    ) -> Result<Self> {
        let mut reshape = Self::default();
        while let Some(option) = words.next() {
            match option {
                "add" | "remove" => {
                    let name = words.value(option)?;
                    let disk = bit(open(name)?);
                    let fresh = (reshape.add | reshape.remove) & disk == 0;
                    ensure!(fresh, Invalid, "device given twice", "{name}");
                    *(if option == "add" { &mut reshape.add } else { &mut reshape.remove }) |= disk;
                }
                "code" => reshape.code.set_family(words.value(option)?)?,
                "size" if words.flag("max") => reshape.size = Size::Max,
                "size" => reshape.size = Size::Bytes(words.size(option)?),
                "strategy" => reshape.strategy = Some(words.keyword(option)?),
                "force" => reshape.force = true,
                "dry_run" => reshape.dry_run = true,
                _ => reshape.code.take(option, words)?,
            }
        }
        Ok(reshape)
    }
}

#[inline(never)]
fn parse_labels(
    words: &mut Words<'_, '_>,
    open: &mut dyn FnMut(&str) -> Result<DiskId>,
) -> Result<List<(DiskId, Label)>> {
    let mut labels = List::new();
    while labels.is_empty() || !words.0.is_empty() {
        let disk = open(words.value("label")?)?;
        let (serial, link) = (label_part(words)?, label_part(words)?);
        labels.push((disk, Label { member: 0, serial, link }))?;
    }
    Ok(labels)
}

fn label_part<const N: usize>(words: &mut Words<'_, '_>) -> Result<Text<N>> {
    let word = words.value("label")?;
    ensure!(word.len() <= N, Invalid, "label too long", "'{word}' has more than {N} bytes");
    Ok(Text::of(if word == "-" { "" } else { word }))
}

fn check_deadline(seconds: u32) -> Result<u32> {
    let is_sane = (1..=86_400).contains(&seconds);
    ensure!(is_sane, Invalid, "bad deadline", "give 1 to 86400 seconds, or off");
    Ok(seconds)
}

fn parse_rate(word: &str) -> Result<Option<u64>> {
    if word == "auto" {
        return Ok(None);
    }
    let rate = parse_size(word)?;
    ensure!(rate > 0, Invalid, "a rate of 0 would never finish", "use pause");
    Ok(Some(rate))
}
