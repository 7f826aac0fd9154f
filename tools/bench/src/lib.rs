//! The load generator: runs fio's job files and options on Ballast's drives and volumes.
//!
//! `job` reads what to do, `workload` turns it into a stream of I/O, `run` drives that through a
//! queue per thread, and `report` tells what was measured.

mod args;
mod command;
mod job;
mod report;
mod run;
pub mod text;
mod workload;

pub use args::Args;
pub use command::{OpenVolume, run};
pub use job::Job;
pub use report::Report;
pub use run::{Progress, Setup, run_jobs};

const SECOND: drivers::Nanos = 1_000_000_000;
const MILLISECOND: drivers::Nanos = SECOND / 1000;
const MICROSECOND: drivers::Nanos = MILLISECOND / 1000;
