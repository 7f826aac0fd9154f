//! How a gate sorts commands, and how it measures their work.

use drivers::Op;

/// On whose behalf a command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Host,
    Rebuild,
    /// The control core's I/O. It is exempt from the queue limit, and never reported late.
    Meta,
}

/// Commands of one kind take comparable times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    /// Flush, Zero and Deallocate, which may be slow on a healthy drive.
    Long,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Long];

    #[inline]
    pub fn of(op: Op) -> Self {
        match op {
            Op::Read => Self::Read,
            Op::Write => Self::Write,
            Op::Flush | Op::Zero | Op::Deallocate | Op::Ping => Self::Long,
        }
    }
}

/// The work in a command: one unit, and one more for each 16 KiB.
#[inline]
pub fn units(len: u32) -> u64 {
    1 + u64::from(len >> 14)
}

/// A command that moves little or no data still takes a slot.
#[inline]
pub fn weight(data: u32) -> u64 {
    data.max(4096).into()
}
