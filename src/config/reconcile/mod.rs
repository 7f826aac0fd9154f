//! The relation of the config file and the running state. Nothing here does I/O.
//!
//! A value can be changed in two places, by an edit and by a command, so two sides are not enough
//! to tell which is the later word. [`Applied`] is the third: each value as the file had it when
//! the two last agreed. A value that the file no longer has was edited, and a reload applies it if
//! that is safe. A value that the file still has was changed by a command, and a reload leaves it,
//! so that an edit elsewhere never admits a host that a command has denied.

mod applied;
mod drives;
mod facts;
mod plan;
mod render;
mod running;
mod settings;
mod step;
mod volumes;

pub use applied::Applied;
pub use drives::adopts;
pub use plan::{plan, settle};
pub use render::render;
pub use running::{Running, RunningDrive, RunningVolume};
pub use settings::policy_changes;
pub use step::{Action, Step};
