//! The PDUs of NVMe/TCP. Each is a header, its digest, padding, data, and the data's digest.

use super::{Cqe, Sqe};

/// Values of [`Common::kind`].
pub const IC_REQUEST: u8 = 0x00;
pub const IC_RESPONSE: u8 = 0x01;
pub const H2C_TERMINATE: u8 = 0x02;
pub const C2H_TERMINATE: u8 = 0x03;
pub const COMMAND: u8 = 0x04;
pub const RESPONSE: u8 = 0x05;
pub const H2C_DATA: u8 = 0x06;
pub const C2H_DATA: u8 = 0x07;
pub const R2T: u8 = 0x09;

/// Bits of [`Common::flags`]. The first two are also those of [`Initialize::digests`].
pub const HEADER_DIGEST: u8 = 1;
pub const DATA_DIGEST: u8 = 1 << 1;
pub const LAST: u8 = 1 << 2;
/// On the last C2H data of a command: it succeeded, and no response follows.
pub const SUCCESS: u8 = 1 << 3;

pub const DIGEST_LEN: usize = 4;

/// CRC32C, as it goes on the wire.
#[inline]
pub fn digest(bytes: &[u8]) -> [u8; DIGEST_LEN] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

wire! {
    /// The start of every header.
    Common[8] {
        pub kind: u8,
        pub flags: u8,
        /// The header's length, without its digest.
        pub hlen: u8,
        /// Where the data starts, or 0 if there is none.
        pub pdo: u8,
        /// The whole PDU's length.
        pub plen: u32,
    }
}

/// What the two ends agreed on for the PDUs that one of them sends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Framing {
    /// [`HEADER_DIGEST`] and [`DATA_DIGEST`].
    pub digests: u8,
    /// The receiver's [`Initialize::pda`], 31 at most.
    pub pda: u8,
}

impl Framing {
    #[inline]
    pub fn header_digest_len(self) -> usize {
        if self.digests & HEADER_DIGEST == 0 { 0 } else { DIGEST_LEN }
    }

    #[inline]
    pub fn data_digest_len(self) -> usize {
        if self.digests & DATA_DIGEST == 0 { 0 } else { DIGEST_LEN }
    }

    /// Starts a PDU with the header `H` and `data` bytes. Initialize and terminate PDUs have no
    /// digests, so they take the default framing.
    #[inline]
    pub fn common<H>(self, kind: u8, flags: u8, data: usize) -> Common {
        let hlen = size_of::<H>() as u8;
        let header = size_of::<H>() + self.header_digest_len();
        if data == 0 {
            let flags = flags | self.digests & HEADER_DIGEST;
            return Common { kind, flags, hlen, pdo: 0, plen: header as u32 };
        }
        let pdo = header.next_multiple_of((usize::from(self.pda) + 1) * 4);
        let plen = (pdo + data + self.data_digest_len()) as u32;
        Common { kind, flags: flags | self.digests, hlen, pdo: pdo as u8, plen }
    }
}

wire! {
    /// ICReq and ICResp.
    Initialize[128] {
        pub common: Common,
        pub pfv @ 8: u16,
        /// The sender wants data at a multiple of `(pda + 1) * 4` bytes into each PDU.
        pub pda @ 10: u8,
        pub digests: u8,
        /// From the host, its R2Ts per command less one. From the target, the bytes per H2C PDU.
        pub limit @ 12: u32,
        pub reserved: [u8; 112],
    }
}

wire! {
    Command[72] {
        pub common: Common,
        pub sqe: Sqe,
    }
}

wire! {
    Response[24] {
        pub common: Common,
        pub cqe: Cqe,
    }
}

wire! {
    /// H2CData, C2HData and R2T.
    Transfer[24] {
        pub common: Common,
        pub cid @ 8: u16,
        /// The target's name for an R2T, which H2C data repeats.
        pub ttag @ 10: u16,
        pub offset @ 12: u32,
        pub len @ 16: u32,
        pub reserved: u32,
    }
}

wire! {
    /// H2CTermReq and C2HTermReq. The header at fault follows, as data, with `pdo` left 0.
    Terminate[24] {
        pub common: Common,
        pub fes @ 8: u16,
        /// The offset of the field at fault, or the digest that was wrong.
        pub fei @ 10: [u8; 4],
        pub reserved: [u8; 10],
    }
}

impl Terminate {
    pub const INVALID_HEADER_FIELD: u16 = 1;
    pub const SEQUENCE_ERROR: u16 = 2;
    pub const HEADER_DIGEST_ERROR: u16 = 3;
    pub const OUT_OF_RANGE: u16 = 4;
    pub const LIMIT_EXCEEDED: u16 = 5;
    pub const UNSUPPORTED_PARAMETER: u16 = 6;

    /// The most data that may follow.
    pub const MAX_DATA: usize = 128;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_matches_the_vectors_of_rfc_3720() {
        assert_eq!(digest(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&[0xff; 32]), [0x43, 0xab, 0xa8, 0x62]);
    }

    #[test]
    fn data_is_aligned_after_the_header_digest() {
        let framing = Framing { digests: HEADER_DIGEST | DATA_DIGEST, pda: 3 };
        let data = framing.common::<Transfer>(C2H_DATA, LAST, 512);
        assert_eq!((data.flags, data.hlen, data.pdo, data.plen), (7, 24, 32, 548));
        let response = framing.common::<Response>(RESPONSE, 0, 0);
        assert_eq!((response.flags, response.pdo, response.plen), (1, 0, 28));
    }
}
