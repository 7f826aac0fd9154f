//! The buffers in which one `send` call is put together, and its limits.

use super::limits;

/// One call sends the data of at most this many commands, and stops adding after this many bytes.
pub const DATA_PER_CALL: usize = 64;
pub const BYTES_PER_CALL: usize = 1 << 20;

/// Data up to this size is copied in among the headers. That costs less than the kernel's handling
/// of two more pieces.
pub const COPIED_DATA: usize = 4096;
/// One call stops adding after this much text.
pub const TEXT_PER_CALL: usize = 256 << 10;

/// The plan of one call.
pub struct Outbound {
    /// Everything but large data.
    pub text: Vec<u8>,
    /// Where in the text each command's data belongs.
    pub gaps: Vec<(usize, u16)>,
    /// The bytes up to the end of each command.
    pub ends: Vec<usize>,
}

impl Outbound {
    pub fn new() -> Self {
        // Its data, a padded data header, a response and their digests.
        const TEXT_PER_COMMAND: usize = COPIED_DATA + 256;
        let commands = limits::QUEUE_ENTRIES.into();
        Self {
            text: Vec::with_capacity(TEXT_PER_CALL + TEXT_PER_COMMAND),
            gaps: Vec::with_capacity(DATA_PER_CALL),
            ends: Vec::with_capacity(commands),
        }
    }
}
