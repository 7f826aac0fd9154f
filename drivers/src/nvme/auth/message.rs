//! The messages of an exchange.

use zerocopy::IntoBytes;

/// `cdw10` of Authentication Send and Receive: the NVMe protocol, and its only variant.
pub const PROTOCOL: u32 = 0xe9 << 24 | 1 << 16 | 1 << 8;

/// Room for any message.
pub const MAX_MESSAGE: usize = 4096;

/// Values of [`Header::kind`].
pub const NEGOTIATE: [u8; 2] = [0, 0x00];
pub const CHALLENGE: [u8; 2] = [1, 0x01];
pub const REPLY: [u8; 2] = [1, 0x02];
pub const CONTROLLER_SUCCESS: [u8; 2] = [1, 0x03];
pub const HOST_SUCCESS: [u8; 2] = [1, 0x04];
pub const HOST_FAILURE: [u8; 2] = [0, 0xf0];
pub const CONTROLLER_FAILURE: [u8; 2] = [0, 0xf1];

pub const DH_HMAC_CHAP: u8 = 1;

/// Why an exchange failed.
#[derive(Clone, Copy)]
pub enum Reason {
    WrongProof = 1,
    Protocol = 2,
    SecureChannel = 3,
    Hash = 4,
    Group = 5,
    Payload = 6,
    Order = 7,
}

wire! {
    Header[8] {
        /// AUTH_TYPE and AUTH_ID.
        pub kind: [u8; 2],
        pub reserved: u16,
        pub transaction: u16,
        /// Negotiate has SC_C and its number of offers; a failure has 1 and the reason; the others
        /// have the hash's length.
        pub detail @ 6: [u8; 2],
    }
}

impl Header {
    pub fn new(kind: [u8; 2], transaction: u16, detail: [u8; 2]) -> Self {
        Self { kind, transaction, detail, reserved: 0 }
    }

    pub fn failure(kind: [u8; 2], transaction: u16, reason: Reason) -> Vec<u8> {
        Self::new(kind, transaction, [1, reason as u8]).as_bytes().into()
    }
}

wire! {
    /// Follows the header of Negotiate.
    Offer[64] {
        pub protocol: u8,
        pub reserved: u8,
        pub hash_count: u8,
        pub group_count: u8,
        pub hashes @ 4: [u8; 30],
        pub groups @ 34: [u8; 30],
    }
}

wire! {
    /// Follows the header of the DH-HMAC-CHAP messages. After it come the sender's proof, its
    /// challenge and its public value, as far as the message has them.
    Body[8] {
        /// The hash in a challenge. In a reply or success, 1 if the controller is to prove itself.
        pub choice: u8,
        pub group: u8,
        pub public_len: u16,
        pub sequence: u32,
    }
}
