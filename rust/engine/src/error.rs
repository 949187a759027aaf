// SPDX-License-Identifier: GPL-2.0
//! Refusals and failures, worded for the administrator.

use crate::list::{List, NoMemory};
use core::fmt;

/// The kind of an [`Error`], from which the kernel picks an errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The request or the metadata makes no sense.
    Invalid,
    /// The request is fine, but not now.
    Busy,
    /// A member failed, or too few are left.
    Io,
    /// Memory ran out.
    NoMemory,
    /// The array is read-only.
    ReadOnly,
}

/// Why something was not done.
#[derive(Debug)]
pub struct Error {
    /// The kind.
    pub cause: Cause,
    /// The cause in a few fixed words, since device-mapper keeps only static text.
    pub summary: &'static str,
    /// The particulars and the remedy. May be empty.
    pub detail: Detail,
}

/// Text on the heap, which keeps errors small on the kernel's stack. So no [`Error`] with a detail
/// is made under a lock. It is cut short if it is very long or memory runs out.
#[derive(Default)]
pub struct Detail(List<u8>);

impl Detail {
    const MAX_BYTES: usize = 600;

    /// The text.
    pub fn as_str(&self) -> &str {
        self.0.utf8_chunks().next().map_or("", |chunk| chunk.valid())
    }
}

impl fmt::Write for Detail {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let mut bytes = text.bytes().take(Self::MAX_BYTES.saturating_sub(self.0.len()));
        bytes.try_for_each(|byte| self.0.push(byte)).map_err(|_| fmt::Error)
    }
}

impl fmt::Display for Detail {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl fmt::Debug for Detail {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(out)
    }
}

/// A result whose error is meant for the administrator.
pub type Result<T> = core::result::Result<T, Error>;

impl Error {
    /// An error that displays as `summary: detail`.
    #[cold]
    #[inline(never)]
    pub fn new(cause: Cause, summary: &'static str, detail: fmt::Arguments<'_>) -> Self {
        let mut error = Self { cause, summary, detail: Detail::default() };
        let _ = fmt::write(&mut error.detail, detail);
        error
    }
}

/// Makes an [`Error`](crate::error::Error): `error!(Invalid, "summary", "detail {}", value)`.
#[macro_export]
macro_rules! error {
    ($cause:ident, $summary:expr) => { $crate::error!($cause, $summary, "") };
    ($cause:ident, $summary:expr, $($detail:tt)+) => {
        $crate::error::Error::new($crate::error::Cause::$cause, $summary, format_args!($($detail)+))
    };
}

/// Returns the [`error!`] made of the other arguments unless the first is true.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        if !$condition {
            return Err($crate::error!($($error)+));
        }
    };
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        error!(NoMemory, "out of memory")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.detail.as_str() {
            "" => out.write_str(self.summary),
            detail => write!(out, "{}: {detail}", self.summary),
        }
    }
}

impl core::error::Error for Error {}
