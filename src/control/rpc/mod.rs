//! The operator's calls. docs/architecture.md lists the places that a new one touches.

mod access;
mod dispatch;
mod drive_calls;
mod drive_settings;
mod owners;
mod status;
mod volume_calls;
mod volume_settings;
mod volume_status;

pub use owners::{Rpc, Surroundings};
