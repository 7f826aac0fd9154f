//! The control core's judgement of drives: stalls, recovery and queue limits.
//!
//! Each tick, the [`Monitor`] samples every drive's gates (`pollers`), runs the tests (`stall`)
//! against thresholds that it has learned (`history`), hears the other drives (`peers`), changes
//! states (`judge`, `life`), and sends the gates their orders (`backoff`, `headroom`).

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
mod state;

pub use headroom::Arbitration;
pub use monitor::{Action, Monitor};
pub use policy::{HealthPolicy, Preset, Utilization, WriteAround};
pub use report::{DriveReport, GateReport, Percentiles};
pub use state::{DriveState, Move};
