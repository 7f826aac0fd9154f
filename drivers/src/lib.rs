//! Drives of every kind behind one interface: a [`Drive`] gives each poller its own [`Queue`].

mod drive;
pub mod nvme;
mod queue;
mod slab;

pub use drive::{Drive, DriveError, DriveHealth, DriveInfo};
pub use queue::{Command, Completion, IoError, Nanos, Op, Queue};
pub use slab::Slab;
