//! The commands that stand in for registers and queue creation on a fabric.

use super::{Sqe, padded, register};

pub const OPCODE: u8 = 0x7f;

/// Command types.
pub const PROPERTY_SET: u8 = 0x00;
pub const CONNECT: u8 = 0x01;
pub const PROPERTY_GET: u8 = 0x04;
pub const AUTH_SEND: u8 = 0x05;
pub const AUTH_RECEIVE: u8 = 0x06;

pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
/// In bytes.
pub const MAX_NQN: usize = 223;
/// Asks an admin queue's Connect for a new controller.
pub const ANY_CONTROLLER: u16 = 0xffff;
/// The in-capsule data that every admin queue takes, in bytes.
pub const ADMIN_CAPSULE_DATA: usize = 8192;

/// In `cdw11` of Connect. If granted, the response's `sq_head` is 0xffff, and a read may end with
/// [`super::pdu::SUCCESS`] in place of a response.
pub const CONNECT_NO_FLOW_CONTROL: u32 = 1 << 18;
/// In the result of Connect, above the controller's identifier.
pub const CONNECT_AUTH_REQUIRED: u64 = 1 << 17;

wire! {
    ConnectData[1024] {
        pub hostid: [u8; 16],
        pub cntlid @ 16: u16,
        pub reserved18: [u8; 238],
        pub subnqn @ 256: [u8; 256],
        pub hostnqn @ 512: [u8; 256],
        pub reserved768: [u8; 256],
    }
}

impl ConnectData {
    pub fn new(hostid: [u8; 16], cntlid: u16, subnqn: &str, hostnqn: &str) -> Self {
        let (subnqn, hostnqn) = (padded(subnqn, 0), padded(hostnqn, 0));
        Self { hostid, cntlid, subnqn, hostnqn, ..Self::default() }
    }
}

pub fn command(kind: u8) -> Sqe {
    Sqe::new(OPCODE, kind.into())
}

/// Goes with a [`ConnectData`].
pub fn connect(qid: u16, entries: u16, keep_alive_ms: u32) -> Sqe {
    let (cdw10, cdw11) = (u32::from(qid) << 16, u32::from(entries - 1));
    Sqe { cdw10, cdw11, cdw12: keep_alive_ms, ..command(CONNECT) }
}

pub fn property_get(offset: u32) -> Sqe {
    Sqe { cdw10: (offset == register::CAP).into(), cdw11: offset, ..command(PROPERTY_GET) }
}

pub fn property_set(offset: u32, value: u32) -> Sqe {
    Sqe { cdw11: offset, cdw12: value, ..command(PROPERTY_SET) }
}
