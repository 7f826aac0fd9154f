//! A drive's states, and the one table of the moves between them.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DriveState {
    Up,
    /// Slow for now: avoided where redundancy allows, and probed until it recovers.
    Stalled,
    /// Not trusted: read as a last resort, never written, and drained.
    SoftFailed,
    /// Unreachable, and expected back.
    Down,
    /// Unreachable, and to be rebuilt.
    Dead,
    /// Removed for good.
    Gone,
}

impl DriveState {
    pub const ALL: [Self; 6] =
        [Self::Up, Self::Stalled, Self::SoftFailed, Self::Down, Self::Dead, Self::Gone];

    /// Whether the drive takes commands.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Up | Self::Stalled | Self::SoftFailed)
    }

    pub fn can_become(self, next: Self) -> bool {
        use DriveState::*;
        matches!(
            (self, next),
            (Up, Stalled | SoftFailed | Down)
                | (Stalled, Up | SoftFailed | Down)
                | (SoftFailed, Up | Dead | Gone)
                | (Down, Up | Stalled | SoftFailed | Dead | Gone)
                | (Dead, Up | Stalled | SoftFailed | Down | Gone)
                | (Gone, Down)
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Stalled => "stalled",
            Self::SoftFailed => "soft-failed",
            Self::Down => "down",
            Self::Dead => "dead",
            Self::Gone => "gone",
        }
    }
}

impl fmt::Display for DriveState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A change of state that is asked for, named after the state that it aims at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Move {
    /// Forgives the drive's past. One that is not open goes to down, and is opened from there.
    Up,
    /// Lasts until [`Move::Up`].
    Stall,
    SoftFail,
    /// Lasts until [`Move::Up`].
    Down,
    /// Gives up waiting for a drive that is down. It may still return.
    Dead,
    Gone,
}
