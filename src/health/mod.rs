//! The control core's judgement of drives: stalls, recovery and queue limits.
//!
//! Each tick, the [`Monitor`] samples every drive's gates (`gates`), runs the tests (`stall`)
//! against thresholds that it has learned (`history`), compares the drives (`peers`), changes
//! states (`judge`, `life`), and sends the gates their orders (`backoff`, `headroom`).

mod action;
mod backoff;
mod drive;
mod gates;
mod headroom;
mod history;
mod judge;
mod life;
mod monitor;
mod peers;
mod policy;
mod probe;
mod report;
mod stall;

pub use action::{Action, Move, MoveRefused};
pub use headroom::Arbitration;
pub use monitor::Monitor;
pub use policy::{BadHealthSetting, HealthPolicy, Preset, Utilization, WriteAround};
pub use report::DriveReport;

pub use crate::api::DriveState;
