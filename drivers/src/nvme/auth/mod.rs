//! DH-HMAC-CHAP, by which a host and a controller prove that they know their secrets.
//!
//! The host negotiates, the controller challenges, the host replies and may challenge in turn, and
//! each side ends with success or failure.

mod controller;
mod crypto;
mod host;
mod message;
mod secret;

pub use controller::{Outcome, Verifier};
pub use host::{Channel, authenticate};
pub use secret::Secret;

use super::{Sqe, fabrics};

/// `cdw10` of Authentication Send and Receive: the NVMe protocol, and its only variant.
pub const PROTOCOL: u32 = 0xe9 << 24 | 1 << 16 | 1 << 8;

/// Room for any message.
pub const MAX_MESSAGE: usize = 4096;

/// Who is authenticating, and with what.
#[derive(Clone, Debug)]
pub struct Parties {
    pub host_nqn: String,
    pub subsystem_nqn: String,
    pub host_secret: Secret,
    /// A host that has this insists that the controller prove it.
    pub controller_secret: Option<Secret>,
}

/// Authentication Send or Receive of `len` bytes.
fn command(kind: u8, len: usize) -> Sqe {
    Sqe { cdw10: PROTOCOL, cdw11: len as u32, ..fabrics::command(kind) }
}
