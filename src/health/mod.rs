//! The control core's judgement of drives: stalls, recovery and queue limits.
//!
//! Each tick, the [`Monitor`] samples every drive's gates (`gates`), runs the tests (`stall`)
//! against thresholds that it has learned (`history`), lets other drives overrule those (`peers`),
//! compares like drives command by command (`timings`, `outlier`, `compare`), changes states
//! (`judge`, `life`, `probing`), and sends the gates their orders (`backoff`, `headroom`).

mod action;
mod backoff;
mod compare;
mod drive;
mod gates;
mod headroom;
mod history;
mod judge;
mod life;
mod monitor;
mod outlier;
mod peers;
mod policy;
mod probe;
mod probing;
mod report;
mod role;
mod smart;
mod stall;
mod timings;

pub use action::{Action, Move, MoveRefused};
pub use headroom::Arbitration;
pub use monitor::Monitor;
pub use policy::{BadHealthSetting, HealthPolicy, Utilization, WriteAround};
pub use report::{DriveReport, ErrorCounts};
pub use role::{Attachment, Role};
pub use smart::SmartRecord;
pub use stall::Responsiveness;

pub use crate::api::{DriveState, Preset};
