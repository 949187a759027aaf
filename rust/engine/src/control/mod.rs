//! The text that goes in and out: table line, messages and status.

mod message;
mod status;
mod table;
mod words;

pub use message::{Message, Reshape, Size, Strategy};
pub use status::{Health, JobStatus, MemberState, MemberStatus, Status};
pub use table::{Setup, TableLine};
pub(crate) use words::keywords;
pub use words::{parse_size, CodeChoice, Keyword};
