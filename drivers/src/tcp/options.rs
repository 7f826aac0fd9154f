//! How a remote drive is used, beyond what its URI says.

use crate::nvme::auth::Secret;

#[derive(Clone, Default)]
pub struct TcpOptions {
    /// How many queues will be open at once.
    pub queues: usize,
    /// Reconnects without waiting for old writes to die: only for data that nobody reads.
    pub unfenced: bool,
    /// The target fences it, and serves it only once: a reset cuts it off at once, and fails.
    pub borrowed: bool,
    /// These take the place of the files that the URI names.
    pub secret: Option<Secret>,
    pub target_secret: Option<Secret>,
}
