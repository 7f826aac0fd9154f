//! The NVMe/TCP target: one [`Fabric`] for the process, and one [`Target`] on each poller.
//!
//! | Files | Job |
//! | --- | --- |
//! | `fabric`, `listen`, `inbox`, `registry`, `controller` | What the pollers share |
//! | `poller`, `connection`, `header`, `receive`, `send` | Sockets and PDUs |
//! | `command`, `dispatch`, `buffers` | A command's way from capsule to response |
//! | `io`, `fused`, `reserve`, `reservations` | Commands of I/O queues |
//! | `connect`, `admin`, `identify`, `features`, `logs` | Fabrics and admin commands |

mod admin;
mod buffers;
mod catalog;
mod command;
mod connect;
mod connection;
mod controller;
mod dispatch;
mod fabric;
mod features;
mod fused;
mod header;
mod identify;
mod inbox;
mod io;
pub mod limits;
mod listen;
mod logs;
mod poller;
mod receive;
mod registry;
mod reservations;
mod reserve;
mod send;

pub use catalog::{
    Access, AllowedHost, AnaState, Catalog, Condition, Export, ExportKind, Health,
    ReservationChange,
};
pub use fabric::{Fabric, FabricStatus, HostStatus};
pub use inbox::Waker;
pub use poller::Target;

/// Every subsystem has this one namespace, in an ANA group of the same number.
const NSID: u32 = 1;
