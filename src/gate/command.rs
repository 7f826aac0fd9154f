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

/// What a command does and how large it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub op: Op,
    pub fua: bool,
    pub len: u32,
}

impl Shape {
    /// Each size class is twice the one before, from 4 KiB.
    const SIZES: usize = 7;
    pub const CLASSES: usize = 3 * Self::SIZES;

    /// Reads, writes and durable writes of one class take about equally long on a healthy drive.
    pub fn class(self) -> usize {
        let size = (self.len >> 12).max(1).ilog2() as usize;
        let access = if self.op == Op::Read { 0 } else { 1 + usize::from(self.fua) };
        access * Self::SIZES + size.min(Self::SIZES - 1)
    }
}

/// What a drive was running. Either figure may be the one that limits it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub commands: u32,
    /// Of 4 KiB.
    pub pages: u32,
}

impl Load {
    pub fn new(commands: u64, bytes: u64) -> Self {
        Self { commands: commands as u32, pages: (bytes >> 12) as u32 }
    }

    pub fn max(self, other: Self) -> Self {
        Self { commands: self.commands.max(other.commands), pages: self.pages.max(other.pages) }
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
