// SPDX-License-Identifier: GPL-2.0
//! Enums that are a word in text and a number on disk.

use crate::error;
use crate::error::Result;

/// An enum that is written as a word in text and as its position in `ALL` on disk.
pub trait Keyword: Copy + PartialEq + 'static {
    /// Every value and its word. New values go at the end.
    const ALL: &'static [(Self, &'static str)];

    /// The value's word.
    fn word(self) -> &'static str {
        Self::ALL.iter().find(|(value, _)| *value == self).map_or("", |(_, word)| word)
    }

    /// The value's number on disk.
    fn number(self) -> u8 {
        Self::ALL.iter().position(|(value, _)| *value == self).unwrap_or(0) as u8
    }

    /// The value that has `number` on disk.
    fn from_number(number: u8) -> Result<Self> {
        let found = Self::ALL.get(usize::from(number)).map(|(value, _)| *value);
        found.ok_or_else(|| crate::wire::absurd("choice of setting"))
    }

    /// The value whose word is `word`.
    fn from_word(word: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|(_, known)| known.eq_ignore_ascii_case(word));
        found.map(|(value, _)| *value).ok_or_else(|| {
            let mut error = error!(Invalid, "unknown value", "'{word}' is none of:");
            for (_, known) in Self::ALL {
                let _ = core::fmt::write(&mut error.detail, format_args!(" {known}"));
            }
            error
        })
    }
}

/// Declares an enum of plain values that is a [`Keyword`].
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $value:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$meta])* $value,)+ }

        impl $crate::keyword::Keyword for $name {
            const ALL: &'static [(Self, &'static str)] = &[$((Self::$value, $word),)+];
        }
    };
}
pub(crate) use keywords;
