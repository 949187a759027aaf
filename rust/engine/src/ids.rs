// SPDX-License-Identifier: GPL-2.0
//! The four ways to name a member, and sets of each, as types that cannot be mixed up.
//!
//! The format, the layout and the host hold them as plain numbers, which are converted where a
//! running array meets those.

use crate::bits::{bit, ones};
use crate::host::DiskId;
use core::marker::PhantomData;
use core::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Not};

/// A number below 64.
pub trait Id: Copy {
    fn at(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(u8);

        impl Id for $name {
            #[inline]
            fn at(index: usize) -> Self {
                Self(index as u8)
            }

            #[inline]
            fn index(self) -> usize {
                self.0.into()
            }
        }
    )+};
}

ids! {
    /// A share of the data. A member and its replacement have the same.
    Role,
    /// A member's place in the roster.
    SeatId,
    /// A column of the code's grid. Each stripe gives its columns to the roles in its own order.
    Column,
}

impl Role {
    /// Stands for the role of a cell that the code does not have.
    pub const NONE: Self = Self(u8::MAX);

    #[inline]
    pub fn from_stored(number: u8) -> Self {
        Self(number)
    }

    #[inline]
    pub fn stored(self) -> u8 {
        self.0
    }
}

/// The host's number for a device is the only one that stays plain.
impl Id for DiskId {
    #[inline]
    fn at(index: usize) -> Self {
        index as Self
    }

    #[inline]
    fn index(self) -> usize {
        self.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Set<T>(u64, PhantomData<T>);

pub type RoleSet = Set<Role>;
pub type SeatSet = Set<SeatId>;
pub type ColumnSet = Set<Column>;
pub type DiskSet = Set<DiskId>;

impl<T> Set<T> {
    pub const EMPTY: Self = Self::from_bits(0);
    pub const ALL: Self = Self::from_bits(u64::MAX);

    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }
}

impl<T: Id> Set<T> {
    #[inline]
    pub fn of(id: T) -> Self {
        Self::from_bits(bit(id.index()))
    }

    #[inline]
    pub fn maybe(id: Option<T>) -> Self {
        id.map_or(Self::EMPTY, Self::of)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn has(self, id: T) -> bool {
        (self & Self::of(id)).any()
    }

    #[inline]
    pub fn any(self) -> bool {
        self.0 != 0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn is_single(self) -> bool {
        self.0.is_power_of_two()
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn first(self) -> Option<T> {
        self.iter().next()
    }

    /// The members, rising.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        ones(self.0).map(T::at)
    }
}

impl<T> Default for Set<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Id> FromIterator<T> for Set<T> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = T>>(ids: I) -> Self {
        ids.into_iter().fold(Self::EMPTY, |set, id| set | Self::of(id))
    }
}

impl<T> Not for Set<T> {
    type Output = Self;
    #[inline]
    fn not(self) -> Self {
        Self::from_bits(!self.0)
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $assigning:ident $assign:ident,)+) => {$(
        impl<T> $trait for Set<T> {
            type Output = Self;
            #[inline]
            fn $method(self, other: Self) -> Self {
                Self::from_bits(self.0.$method(other.0))
            }
        }

        impl<T> $assigning for Set<T> {
            #[inline]
            fn $assign(&mut self, other: Self) {
                self.0.$assign(other.0);
            }
        }
    )+};
}

operators! {
    BitAnd bitand BitAndAssign bitand_assign,
    BitOr bitor BitOrAssign bitor_assign,
}
