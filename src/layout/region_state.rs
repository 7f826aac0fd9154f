//! What a volume knows of one region.

use std::ops::{BitAnd, BitOr, BitOrAssign};

use super::index::MAX_MEMBERS;
use super::sets::MemberSet;

/// A set of marks: the members on which a region is stale, and five flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RegionState(u64);

impl RegionState {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);
    /// The stale mark of every member.
    pub const STALE: Self = Self((1 << MAX_MEMBERS) - 1);
    /// Has been zeroed on every member. Without it the region reads as zeros, whatever they hold.
    pub const WRITTEN: Self = Self(1 << 59);
    /// May have writes in flight or in a drive's cache.
    pub const INTENT: Self = Self(1 << 60);
    /// Had its intent set at a crash: copies may differ, and parity is not to be trusted.
    pub const NEEDS_RESYNC: Self = Self(1 << 61);
    /// Is being resynced, so writes go to its stale members too.
    pub const SYNCING: Self = Self(1 << 62);
    /// Reads as unwritten, but the drives do not say so yet.
    pub const DISCARDING: Self = Self(1 << 63);

    /// The stale marks of `members`.
    #[inline]
    pub const fn stale_on(members: MemberSet) -> Self {
        Self(members.bits() & Self::STALE.0)
    }

    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The form in which it is stored.
    #[inline]
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The members that have missed a write to the region.
    #[inline]
    pub const fn stale(self) -> MemberSet {
        MemberSet::from_bits(self.0 & Self::STALE.0)
    }

    #[inline]
    pub const fn is_written(self) -> bool {
        self.has_any(Self::WRITTEN)
    }

    #[inline]
    pub const fn has_intent(self) -> bool {
        self.has_any(Self::INTENT)
    }

    #[inline]
    pub const fn needs_resync(self) -> bool {
        self.has_any(Self::NEEDS_RESYNC)
    }

    #[inline]
    pub const fn is_syncing(self) -> bool {
        self.has_any(Self::SYNCING)
    }

    #[inline]
    pub const fn is_discarding(self) -> bool {
        self.has_any(Self::DISCARDING)
    }

    /// Whether it reads as zeros, and the drives' records say so too.
    #[inline]
    pub const fn is_blank(self) -> bool {
        !self.is_written() && !self.is_discarding()
    }

    #[inline]
    pub const fn has_any(self, marks: Self) -> bool {
        self.0 & marks.0 != 0
    }

    #[inline]
    pub const fn has_all(self, marks: Self) -> bool {
        self.0 & marks.0 == marks.0
    }

    #[inline]
    pub const fn without(self, marks: Self) -> Self {
        Self(self.0 & !marks.0)
    }
}

impl BitOr for RegionState {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for RegionState {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for RegionState {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}
