//! Drives of every kind behind one interface: a [`Drive`] gives each poller its own [`Queue`].

mod drive;
mod fault;
mod file;
mod lock;
pub mod nvme;
mod open;
mod probe;
mod queue;
mod ram;
mod slab;
mod tcp;
mod uri;
mod vfio;

pub use drive::{Drive, DriveError, DriveHealth, DriveInfo};
pub use fault::{Fault, Faults};
pub use open::{OpenOptions, open};
pub use probe::{BALLAST_LABEL, PROBE_BYTES, probe};
pub use queue::{Command, Completion, IoError, Nanos, Op, Queue};
pub use slab::Slab;
pub use tcp::{TcpDrive, TcpOptions};
pub use uri::{DriveUri, TcpUri};
pub use vfio::PciDevice;
