//! The history: every change, and who made it, kept in `state_dir`.

mod caller;
mod entries;
mod file;
mod log;

pub use caller::caller_of;
pub use file::read;
pub use log::History;
