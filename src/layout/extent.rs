//! Ranges of a drive, and the way from a member's offsets to its drive's.

use serde::{Deserialize, Serialize};

use super::geometry::UNIT;
use super::offset::MemberOffset;

/// A range of a drive, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + self.len
    }

    /// Whether it can be used, as it may come from a damaged drive.
    pub fn is_sound(&self) -> bool {
        self.len > 0
            && (self.start | self.len).is_multiple_of(UNIT.into())
            && (self.start | self.len) < 1 << 60
    }
}

/// Where `at` lies on the drive of a member with these extents.
#[inline]
pub fn drive_offset(extents: &[Extent], at: MemberOffset) -> u64 {
    let mut left = at.get();
    for extent in extents {
        if left < extent.len {
            return extent.start + left;
        }
        left -= extent.len;
    }
    unreachable!("a member's extents hold every region of its volume")
}
