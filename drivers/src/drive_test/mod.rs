//! Finds out whether a drive does what Ballast relies on, before it is trusted with data.

mod data;
mod latency;
mod load;
mod report;
mod rig;
mod run;

pub use self::report::{Check, Latency, Outcome, Report};
#[cfg(test)]
pub(crate) use self::run::examine;
pub use self::run::{Options, run};
