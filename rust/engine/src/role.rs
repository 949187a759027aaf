// SPDX-License-Identifier: GPL-2.0
//! The number by which layouts and metadata both name a share of the data.

/// A share of the data, numbered below 64. Layouts name roles; a replacement inherits one.
pub type Role = u8;
