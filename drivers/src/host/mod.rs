//! What an NVMe host does in the same way on PCIe and on TCP.

mod identity;
pub(crate) mod notice;
mod offers;
mod recovery;

pub(crate) use self::identity::{Doubt, Identity, Mismatch};
pub(crate) use self::offers::{Findings, Offers, Zeroing};
pub(crate) use self::recovery::{Attempt, Recovery, retry_delays_request};
