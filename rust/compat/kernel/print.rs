// SPDX-License-Identifier: GPL-2.0
//! The kernel's log. Without Rust, `printk` cannot call back to format, so a line is made here first.

use crate::c;
use core::fmt::{self, Write};

pub(crate) const EMERGENCY: u8 = 0;
/// About what the log takes in one record.
const LINE_BYTES: usize = 960;

struct Line {
    bytes: [u8; LINE_BYTES],
    len: usize,
}

impl Line {
    fn add(&mut self, text: &[u8]) {
        for (to, &byte) in self.bytes.iter_mut().skip(self.len).zip(text) {
            *to = byte;
            self.len += 1;
        }
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.add(text.as_bytes());
        Ok(())
    }
}

#[doc(hidden)]
#[inline(never)]
pub fn line(level: u8, prefix: &[u8], text: fmt::Arguments<'_>) {
    let mut line = Line { bytes: [0; LINE_BYTES], len: 0 };
    line.add(prefix.strip_suffix(b"\0").unwrap_or(prefix));
    // Writing to a line cannot fail.
    let _ = write!(line, ": {text}");
    // SAFETY: The buffer holds that many bytes.
    unsafe { c::ecraid_print(level.into(), line.bytes.as_ptr(), line.len as i32) };
}

#[doc(hidden)]
#[macro_export]
#[allow(clippy::crate_in_macro_def)]
macro_rules! pr {
    ($level:expr, $($text:tt)*) => {
        $crate::print::line($level, crate::__LOG_PREFIX, format_args!($($text)*))
    };
}

/// Logs an error, after the calling crate's `__LOG_PREFIX`.
#[macro_export]
macro_rules! pr_err { ($($text:tt)*) => { $crate::pr!(3, $($text)*) } }

/// Logs a warning.
#[macro_export]
macro_rules! pr_warn { ($($text:tt)*) => { $crate::pr!(4, $($text)*) } }

/// Logs a notice.
#[macro_export]
macro_rules! pr_info { ($($text:tt)*) => { $crate::pr!(6, $($text)*) } }
