//! Queue entries, and the numbers that go into them.

use super::Status;

pub const ALL_NAMESPACES: u32 = u32::MAX;

/// Opcodes of the admin queue.
pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
}

/// Opcodes of I/O queues, and their flags.
pub mod io {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const RESERVATION_REGISTER: u8 = 0x0d;
    pub const RESERVATION_REPORT: u8 = 0x0e;
    pub const RESERVATION_ACQUIRE: u8 = 0x11;
    pub const RESERVATION_RELEASE: u8 = 0x15;
    /// Vendor specific, between the members of a cluster.
    pub const PING: u8 = 0x80;
    pub const RESERVATIONS: [u8; 4] =
        [RESERVATION_REGISTER, RESERVATION_REPORT, RESERVATION_ACQUIRE, RESERVATION_RELEASE];

    /// In `cdw12`.
    pub const FUA: u32 = 1 << 30;
    /// In `cdw12` of Write Zeroes.
    pub const ZEROES_DEALLOCATE: u32 = 1 << 25;
    /// In `cdw11` of Dataset Management.
    pub const DSM_DEALLOCATE: u32 = 1 << 2;
}

/// Identifiers for Get and Set Features.
pub mod feature {
    pub const ARBITRATION: u8 = 0x01;
    pub const POWER_MANAGEMENT: u8 = 0x02;
    pub const TEMPERATURE_THRESHOLD: u8 = 0x04;
    pub const ERROR_RECOVERY: u8 = 0x05;
    pub const VOLATILE_WRITE_CACHE: u8 = 0x06;
    pub const NUMBER_OF_QUEUES: u8 = 0x07;
    pub const WRITE_ATOMICITY: u8 = 0x0a;
    pub const ASYNC_EVENTS: u8 = 0x0b;
    pub const KEEP_ALIVE_TIMER: u8 = 0x0f;
    pub const HOST_BEHAVIOR: u8 = 0x16;
    pub const HOST_IDENTIFIER: u8 = 0x81;
    pub const RESERVATION_MASK: u8 = 0x82;
    pub const RESERVATION_PERSISTENCE: u8 = 0x83;
}

wire! {
    /// A submission queue entry.
    Sqe[64] {
        pub opcode: u8,
        pub flags: u8,
        pub cid: u16,
        /// A fabrics command has its type in the low byte.
        pub nsid: u32,
        pub cdw2: u32,
        pub cdw3: u32,
        pub mptr: u64,
        /// Two PRP entries, or an [`Sgl`].
        pub dptr @ 24: [u64; 2],
        pub cdw10 @ 40: u32,
        pub cdw11: u32,
        pub cdw12: u32,
        pub cdw13: u32,
        pub cdw14: u32,
        pub cdw15: u32,
    }
}

impl Sqe {
    pub const FUSE_MASK: u8 = 0b11;
    pub const FUSE_FIRST: u8 = 0b01;
    pub const FUSE_SECOND: u8 = 0b10;
    /// Says that `dptr` is an SGL, as every command on a fabric must.
    pub const USES_SGL: u8 = 0x40;

    #[inline]
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self { opcode, nsid, ..Self::default() }
    }

    /// A read, write, compare or write zeroes of 1 to 65,536 blocks.
    #[inline]
    pub fn blocks(opcode: u8, nsid: u32, lba: u64, count: u32, fua: bool) -> Self {
        let cdw12 = (count - 1) | if fua { io::FUA } else { 0 };
        Self { cdw10: lba as u32, cdw11: (lba >> 32) as u32, cdw12, ..Self::new(opcode, nsid) }
    }

    /// Deallocates as many [`DsmRange`]s as the data holds: 1 to 256.
    pub fn deallocate(nsid: u32, ranges: u32) -> Self {
        let sqe = Self::new(io::DATASET_MANAGEMENT, nsid);
        Self { cdw10: ranges - 1, cdw11: io::DSM_DEALLOCATE, ..sqe }
    }

    pub fn identify(cns: u8, nsid: u32) -> Self {
        Self { cdw10: cns.into(), ..Self::new(admin::IDENTIFY, nsid) }
    }

    /// Reads the first `len` bytes of a log: a multiple of 4.
    pub fn get_log(page: u8, nsid: u32, len: u32) -> Self {
        let dwords = len / 4 - 1;
        let sqe = Self::new(admin::GET_LOG_PAGE, nsid);
        Self { cdw10: u32::from(page) | dwords << 16, cdw11: dwords >> 16, ..sqe }
    }

    pub fn set_feature(feature: u8, value: u32) -> Self {
        Self { cdw10: feature.into(), cdw11: value, ..Self::new(admin::SET_FEATURES, 0) }
    }

    pub fn abort(sqid: u16, cid: u16) -> Self {
        Self { cdw10: u32::from(sqid) | u32::from(cid) << 16, ..Self::new(admin::ABORT, 0) }
    }

    #[inline]
    pub fn lba(&self) -> u64 {
        u64::from(self.cdw10) | u64::from(self.cdw11) << 32
    }

    #[inline]
    pub fn block_count(&self) -> u32 {
        (self.cdw12 & 0xffff) + 1
    }

    #[inline]
    pub fn sgl(&self) -> Sgl {
        zerocopy::transmute!(self.dptr)
    }

    #[inline]
    pub fn with_sgl(self, sgl: Sgl) -> Self {
        Self { flags: self.flags | Self::USES_SGL, dptr: zerocopy::transmute!(sgl), ..self }
    }
}

wire! {
    /// Says where a command's data is.
    Sgl[16] {
        pub address: u64,
        pub len: u32,
        pub reserved: [u8; 3],
        pub kind: u8,
    }
}

impl Sgl {
    /// The data follows the command, `address` bytes into the capsule's data.
    pub const IN_CAPSULE: u8 = 0x01;
    /// The data moves in PDUs of its own.
    pub const TRANSPORT: u8 = 0x5a;

    #[inline]
    pub fn in_capsule(len: u32) -> Self {
        Self { len, kind: Self::IN_CAPSULE, ..Self::default() }
    }

    #[inline]
    pub fn transport(len: u32) -> Self {
        Self { len, kind: Self::TRANSPORT, ..Self::default() }
    }
}

wire! {
    /// A completion queue entry.
    Cqe[16] {
        /// Dwords 0 and 1.
        pub result: u64,
        pub sq_head: u16,
        pub sq_id: u16,
        pub cid: u16,
        /// The phase in bit 0, and the [`Status`] above it.
        pub status_phase @ 14: u16,
    }
}

impl Cqe {
    #[inline]
    pub fn phase(&self) -> bool {
        self.status_phase & 1 != 0
    }

    /// The type and code alone, without the hints on retrying.
    #[inline]
    pub fn status(&self) -> Status {
        Status(self.status_phase >> 1 & 0x7ff)
    }
}

wire! {
    /// One range of Dataset Management.
    DsmRange[16] {
        pub attributes: u32,
        pub blocks: u32,
        pub lba: u64,
    }
}
