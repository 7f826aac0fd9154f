//! The numbers of a volume's members and regions.

use std::ops::{Add, Index, IndexMut, Range, Sub};

/// What is left of a region's 64-bit state beside its flags.
pub const MAX_MEMBERS: usize = 59;

/// A member's slot in its volume's record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberIndex(u8);

impl MemberIndex {
    #[inline]
    pub const fn new(slot: usize) -> Self {
        Self(slot as u8)
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` slots, in order.
    #[inline]
    pub fn first(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(Self::new)
    }
}

/// A region's place in its volume's maps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RegionIndex(u32);

impl RegionIndex {
    #[inline]
    pub const fn new(number: u32) -> Self {
        Self(number)
    }

    #[inline]
    pub const fn get(self) -> u32 {
        self.0
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` regions, in order.
    pub fn first(count: u32) -> impl Iterator<Item = Self> {
        (0..count).map(Self)
    }

    /// The regions of `range`, in order.
    pub fn each(range: Range<Self>) -> impl Iterator<Item = Self> {
        (range.start.0..range.end.0).map(Self)
    }
}

impl Add<u32> for RegionIndex {
    type Output = Self;

    fn add(self, regions: u32) -> Self {
        Self(self.0 + regions)
    }
}

impl Sub<u32> for RegionIndex {
    type Output = Self;

    fn sub(self, regions: u32) -> Self {
        Self(self.0 - regions)
    }
}

/// Lets a table with an entry for each member, or each region, be indexed by its type.
macro_rules! indexes {
    ($index:ty => $($table:ty),*) => {$(
        impl<T> Index<$index> for $table {
            type Output = T;

            #[inline]
            fn index(&self, at: $index) -> &T {
                &self[at.index()]
            }
        }

        impl<T> IndexMut<$index> for $table {
            #[inline]
            fn index_mut(&mut self, at: $index) -> &mut T {
                &mut self[at.index()]
            }
        }
    )*};
}

indexes!(MemberIndex => [T], Vec<T>);
indexes!(RegionIndex => Vec<T>);
