//! Refusals and failures, worded for the administrator.

use crate::list::NoMemory;
use crate::text::Text;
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
#[derive(Clone, Debug)]
pub struct Error {
    /// The kind.
    pub cause: Cause,
    /// The cause in a few fixed words, since device-mapper keeps only static text.
    pub summary: &'static str,
    /// The particulars and the remedy. May be empty.
    pub detail: Text<240>,
}

/// A result whose error is meant for the administrator.
pub type Result<T> = core::result::Result<T, Error>;

impl Error {
    /// An error that displays as `summary: detail`.
    #[cold]
    #[inline(never)]
    pub fn new(cause: Cause, summary: &'static str, detail: fmt::Arguments<'_>) -> Self {
        Self { cause, summary, detail: Text::of(detail) }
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
