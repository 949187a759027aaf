// SPDX-License-Identifier: GPL-2.0
//! The text that goes in and out: table line, messages and status.
#![deny(clippy::arithmetic_side_effects)]

mod message;
mod status;
mod table;
mod words;

pub use crate::keyword::Keyword;
pub use message::{Message, Reshape, Size, Strategy};
pub use status::{Conduct, Health, JobStatus, MemberState, MemberStatus, Outlook, Status};
pub use table::{Setup, TableLine};
pub use words::{parse_size, CodeChoice};
