//! An admin or I/O queue: what a connection becomes by its Connect command.

use drivers::nvme::auth::Verifier;

pub struct Queue {
    pub controller: u16,
    pub id: u16,
    pub is_discovery: bool,
    /// It has authenticated, or need not.
    pub is_trusted: bool,
    pub exchange: Exchange,
    /// On an admin queue; 0 for no timer.
    pub keep_alive_ms: u32,
    /// The slots of event requests, oldest first.
    pub event_requests: Vec<u16>,
}

/// Where the queue stands in DH-HMAC-CHAP authentication.
pub enum Exchange {
    None,
    Running(Box<Verifier>),
    /// A connection gets one try.
    Failed,
}
