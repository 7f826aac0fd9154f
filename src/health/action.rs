//! What the monitor asks of its caller, and what its caller may ask of it.

use serde::{Deserialize, Serialize};

use crate::api::DriveState;
use crate::gate::Shape;

/// What the monitor needs its caller to know or do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// A drive that is no longer open needs new gates, from new links, to be used again.
    Changed { drive: usize, from: DriveState, to: DriveState, why: String },
    /// The drive was soft-failed without an operator's word, and that should outlast a restart.
    Condemned { drive: usize, why: String },
    /// Run this through the control core's gate, and call [`super::Monitor::probed`]. Only a read
    /// goes to `offset`: any other command goes to a place that holds nothing.
    Probe { drive: usize, offset: u64, shape: Shape },
    /// Rewrite this from redundancy.
    Repair { drive: usize, offset: u64, len: u32 },
    /// Reset the drive, and call [`super::Monitor::opened`] or [`super::Monitor::lost`]. Its
    /// present gates no longer count.
    Reset { drive: usize },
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

/// A [`Move`] that the drive's present state does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a drive that is {from} cannot be made {to}; {}", self.fix())]
pub struct MoveRefused {
    pub from: DriveState,
    pub to: DriveState,
}

impl MoveRefused {
    fn fix(self) -> &'static str {
        match self.from {
            DriveState::Up | DriveState::Stalled => "soft-fail it or take it down first",
            _ => "restore it first",
        }
    }
}
