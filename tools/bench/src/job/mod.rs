//! What a job is to do, in fio's terms and with fio's defaults.

mod build;
pub(crate) mod error;
pub(crate) mod file;
pub(crate) mod options;
pub(crate) mod sizes;
mod spec;
pub(crate) mod unsupported;
pub(crate) mod value;

pub use self::spec::Job;
pub(crate) use self::spec::{Direction, Distribution, Engine, Setting};
