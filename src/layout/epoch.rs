//! The time between two checkpoints of a volume.

use serde::{Deserialize, Serialize};

/// Numbers the intervals between a volume's checkpoints. Every write belongs to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Epoch(u64);

impl Epoch {
    /// Comes before every write.
    pub const ZERO: Self = Self(0);

    #[inline]
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    #[inline]
    pub const fn get(self) -> u64 {
        self.0
    }

    pub const fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub const fn previous(self) -> Self {
        Self(self.0 - 1)
    }

    /// Which half of a journal, 0 or 1, holds this epoch's records.
    #[inline]
    pub const fn half(self) -> usize {
        (self.0 % 2) as usize
    }
}
