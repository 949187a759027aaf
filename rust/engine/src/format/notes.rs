// SPDX-License-Identifier: GPL-2.0
//! The end of the roster: what only the administrator needs. No I/O depends on any of it.

use super::NAME_BYTES;
use crate::error::Result;
use crate::host::MAX_DISKS;
use crate::list::List;
use crate::text::Text;
use crate::wire::{absurd, Reader, Writer};
use ecraid_base::Owned;

/// The machine that an array belongs to, as two hashes. 0 stands for unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Home {
    /// Of its machine id.
    pub machine: u64,
    /// Of its host name.
    pub host: u64,
}

/// How to find a member's disk in its rack. Either part may be empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The identity in its header.
    pub member: u64,
    /// The disk's serial number.
    pub serial: Text<{ Label::SERIAL_BYTES }>,
    /// Its name in `/dev/disk/by-id`.
    pub link: Text<{ Label::LINK_BYTES }>,
}

impl Label {
    /// The longest serial number.
    pub const SERIAL_BYTES: usize = 64;
    /// The longest link.
    pub const LINK_BYTES: usize = 160;

    fn encoded_bytes(&self) -> usize {
        self.serial.as_str().len().saturating_add(self.link.as_str().len()).saturating_add(10)
    }
}

/// The array's names, and those of its members.
#[derive(Default)]
pub struct Notes {
    /// The name that counts in place of the shape's, or nothing.
    pub name: Text<NAME_BYTES>,
    /// Its machine.
    pub home: Home,
    /// When a scrub last ran to its end, in seconds since 1970, or 0.
    pub scrub_finished: u64,
    /// Has room for every seat, so that it can change under a spin lock.
    labels: List<Label>,
}

impl Notes {
    #[inline(never)]
    pub(super) fn new() -> Result<Owned<Self>> {
        Ok(Owned::new(Self { labels: List::with_capacity(MAX_DISKS)?, ..Self::default() })?)
    }

    /// The label of each member that has one.
    pub fn labels(&self) -> &[Label] {
        &self.labels
    }

    /// That of `member`.
    pub fn label(&self, member: u64) -> Option<&Label> {
        self.labels.iter().find(|label| label.member == member)
    }

    /// Stores `label` for `member`, and drops those of members that `is_seated` denies.
    pub(crate) fn set_label(
        &mut self,
        member: u64,
        label: &Label,
        is_seated: impl Fn(u64) -> bool,
    ) {
        self.labels.retain(|old| old.member != member && is_seated(old.member));
        // There are no more labels than seats.
        let _ = self.labels.push_within_capacity(Label { member, ..*label });
    }

    pub(super) fn is_renamed(&self) -> bool {
        !self.name.as_str().is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.is_renamed()
            && self.home == Home::default()
            && self.scrub_finished == 0
            && self.labels.is_empty()
    }

    /// Writes the stored form. Labels that would pass the position `end` are left out, so that the
    /// roster needs no more room than the first release has left for it.
    pub(super) fn encode(&self, out: &mut Writer<'_>, end: usize) {
        encode_text(out, self.name.as_str());
        [self.home.machine, self.home.host, self.scrub_finished]
            .into_iter()
            .for_each(|it| out.u64(it));
        let room = end.saturating_sub(out.position()).saturating_sub(1);
        let left = |room: &mut usize, label: &Label| {
            room.checked_sub(label.encoded_bytes()).map(|left| *room = left)
        };
        let count = self.labels.iter().scan(room, left).count();
        out.u8(count as u8);
        for label in self.labels.iter().take(count) {
            out.u64(label.member);
            encode_text(out, label.serial.as_str());
            encode_text(out, label.link.as_str());
        }
    }

    #[inline(never)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Owned<Self>> {
        let mut notes = Self::new()?;
        notes.name = Text::of(decode_text(input)?);
        notes.home = Home { machine: input.u64()?, host: input.u64()? };
        notes.scrub_finished = input.u64()?;
        for _ in 0..input.u8()? {
            let (member, serial, link) = (input.u64()?, decode_text(input)?, decode_text(input)?);
            notes.add(member, serial, link)?;
        }
        Ok(notes)
    }

    #[inline(never)]
    fn add(&mut self, member: u64, serial: &str, link: &str) -> Result<()> {
        let label = Label { member, serial: Text::of(serial), link: Text::of(link) };
        let fits = self.labels.len() < MAX_DISKS && self.labels.push_within_capacity(label).is_ok();
        fits.then_some(()).ok_or_else(|| absurd("list of labels"))
    }
}

fn encode_text(out: &mut Writer<'_>, text: &str) {
    out.u8(text.len() as u8);
    out.bytes(text.as_bytes());
}

fn decode_text<'a>(input: &mut Reader<'a>) -> Result<&'a str> {
    let bytes = input.u8()?.into();
    core::str::from_utf8(input.bytes(bytes)?).map_err(|_| absurd("name"))
}
