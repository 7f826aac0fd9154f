//! The control core's judgement of drives: stalls, recovery and queue limits.

mod policy;
mod state;

pub use policy::{HealthPolicy, Preset, Utilization, WriteAround};
pub use state::{DriveState, Move};
