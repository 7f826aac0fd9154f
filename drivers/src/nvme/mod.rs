//! NVMe as it lies in memory and on the wire, for the PCIe driver, the TCP host and the target.
//!
//! Fields keep the names that the specifications give them, so that they can be looked up there.

#[cfg(target_endian = "big")]
compile_error!("NVMe structures use native integers, which must be little-endian");

#[macro_use]
mod wire;

pub mod auth;
mod command;
pub mod fabrics;
mod field;
pub mod identify;
pub mod log;
pub mod pdu;
pub mod register;
mod status;

pub use command::{ALL_NAMESPACES, Cqe, DsmRange, Sgl, Sqe, admin, feature, io};
pub use field::{padded, text};
pub use status::Status;
