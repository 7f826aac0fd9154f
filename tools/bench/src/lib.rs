//! The load generator: runs fio's job files and options on Ballast's drives and volumes.
//!
//! `job` reads what to do, `workload` turns it into a stream of I/O, `run` drives that through a
//! queue per thread, `measure` counts what happens, and `report` shows the result.

mod args;
mod command;
mod dashes;
mod eta;
mod figures;
mod job;
mod lock;
mod measure;
mod report;
mod run;
pub mod text;
mod time;
mod workload;

pub use args::Args;
pub use command::{OpenVolume, run};
pub use dashes::with_two_dashes;
pub use job::Job;
pub use report::Report;
pub use run::{Progress, Setup, run_jobs};
