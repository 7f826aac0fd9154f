//! The part of a command that fits in one NVMe command.

use std::ops::Range;

use super::namespace::Limits;
use super::outbox::{Payload, ZEROS};
use crate::host::Zeroing;
use crate::nvme::{DsmRange, Sgl, Sqe, io};
use crate::{Command, Op};

pub(super) struct Piece {
    /// The command's key in the queue's table.
    pub(super) parent: u16,
    pub(super) cid: u16,
    /// Where it starts within the command, and how much of it it covers, in bytes.
    start: u32,
    pub(super) len: u32,
    /// How much data it moves, and has moved.
    pub(super) data_len: u32,
    pub(super) moved: u32,
    /// For its last PDU in the outbox.
    pub(super) ticket: u64,
    pub(super) corrupt: bool,
}

impl Piece {
    /// As much of `command` from `start` on as the target takes. `max_data` is its limit per PDU,
    /// so that one PDU answers any R2T.
    pub(super) fn cut(
        parent: u16,
        command: &Command,
        zeroing: Zeroing,
        start: u32,
        limits: &Limits,
        max_data: u32,
    ) -> (Self, Sqe) {
        let Limits { nsid, sector_shift, max_transfer, .. } = *limits;
        let max_write = max_transfer.min(max_data >> sector_shift << sector_shift);
        let (opcode, most) = match command.op {
            Op::Read => (io::READ, max_transfer),
            Op::Write => (io::WRITE, max_write),
            Op::Zero if zeroing != Zeroing::Written => (io::WRITE_ZEROES, limits.max_zeroes),
            Op::Zero => (io::WRITE, max_write.min(ZEROS.len() as u32)),
            Op::Deallocate => (io::DATASET_MANAGEMENT, limits.max_deallocate),
            Op::Flush => (io::FLUSH, u32::MAX),
            Op::Ping => (io::PING, u32::MAX),
        };
        let len = most.min(command.len - start);
        let lba = (command.offset + u64::from(start)) >> sector_shift;
        let blocks = |fua| Sqe::blocks(opcode, nsid, lba, len >> sector_shift, fua);
        let (sqe, data_len) = match opcode {
            io::FLUSH | io::PING => (Sqe::new(opcode, nsid), 0),
            io::DATASET_MANAGEMENT => (Sqe::deallocate(nsid, 1), size_of::<DsmRange>() as u32),
            io::WRITE_ZEROES => {
                let sqe = blocks(false);
                (Sqe { cdw12: sqe.cdw12 | zeroing.flags(), ..sqe }, 0)
            }
            _ => (blocks(command.fua && command.op == Op::Write), len),
        };
        let in_capsule = opcode != io::READ && (1..=limits.in_capsule).contains(&data_len);
        let (sgl, moved) = match in_capsule {
            true => (Sgl::in_capsule(data_len), data_len),
            false => (Sgl::transport(data_len), 0),
        };
        let piece = Self { parent, cid: 0, start, len, data_len, moved, ticket: 0, corrupt: false };
        (piece, sqe.with_sgl(sgl))
    }

    /// Where `len` bytes at `offset` of this piece's data lie in the command's buffer.
    pub(super) fn span(&self, offset: u32, len: u32) -> Range<usize> {
        let start = (self.start + offset) as usize;
        start..start + len as usize
    }

    /// `len` bytes at `offset` of what this piece sends.
    pub(super) fn payload(
        &self,
        command: &mut Command,
        offset: u32,
        len: u32,
        limits: &Limits,
    ) -> Payload {
        match (command.op, &mut command.buf) {
            _ if len == 0 => Payload::NONE,
            (Op::Write, Some(buf)) => Payload::Buf(buf.share(self.span(offset, len))),
            (Op::Deallocate, _) => {
                let shift = limits.sector_shift;
                let (lba, blocks) =
                    ((command.offset + u64::from(self.start)) >> shift, self.len >> shift);
                let part = offset as usize..(offset + len) as usize;
                Payload::Range(DsmRange { attributes: 0, blocks, lba }, part)
            }
            _ => Payload::Static(&ZEROS[..len as usize]),
        }
    }
}
