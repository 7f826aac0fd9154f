//! What a job is to do, in fio's terms and with fio's defaults.

mod build;
mod check;
pub(crate) mod distribution;
pub(crate) mod error;
pub(crate) mod file;
pub(crate) mod filenames;
mod numa;
pub(crate) mod options;
mod parse;
pub(crate) mod pattern;
pub(crate) mod sizes;
mod spec;
pub(crate) mod steady;
pub(crate) mod unsupported;
pub(crate) mod value;

pub(crate) use self::check::{check_together, notes};
pub(crate) use self::distribution::Distribution;
pub use self::spec::Job;
pub(crate) use self::spec::{Direction, Engine, ExitScope, FileOrder, Setting};
