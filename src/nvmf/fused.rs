//! Compare-and-write: two commands that come one after the other, and run as one request.

use drivers::nvme::{Sqe, Status, io};

use super::command::{Class, Stage};
use super::connection::Connection;
use super::poller::Turn;

impl Connection {
    /// Pairs a new command with the one before it, or fails whichever half is alone.
    #[cold]
    pub fn link_fused(&mut self, turn: &mut Turn, slot: u16) {
        let fuse = self.commands[slot].sqe.flags & Sqe::FUSE_MASK;
        match (self.fused_first.take(), fuse) {
            (Some(first), Sqe::FUSE_SECOND) => {
                self.commands[first].partner = Some(slot);
                self.commands[slot].partner = Some(first);
            }
            (Some(first), _) => {
                self.commands[first].fail(Status::FUSED_MISSING);
                if self.commands[first].stage == Stage::Paired {
                    self.finish(turn, first, self.commands[first].status);
                }
            }
            (None, Sqe::FUSE_SECOND) => self.commands[slot].fail(Status::FUSED_MISSING),
            (None, _) => {}
        }
        if fuse == Sqe::FUSE_FIRST {
            self.fused_first = Some(slot);
        }
    }

    /// One half has its data. The pair runs when both have.
    #[cold]
    pub fn join_fused(&mut self, turn: &mut Turn, slot: u16) {
        self.commands[slot].stage = Stage::Paired;
        let Some(other) = self.commands[slot].partner else { return };
        if self.commands[other].stage != Stage::Paired {
            return;
        }
        let is_first = self.commands[slot].sqe.flags & Sqe::FUSE_MASK == Sqe::FUSE_FIRST;
        let (first, second) = if is_first { (slot, other) } else { (other, slot) };
        let (compare, write) = (&self.commands[first], &self.commands[second]);
        let statuses = match (compare.status, write.status) {
            (Status::SUCCESS, Status::SUCCESS) if compare.sqe.lba() != write.sqe.lba() => {
                [Status::INVALID_FIELD; 2]
            }
            (Status::SUCCESS, Status::SUCCESS) => {
                let both = turn.local.heap.hold([&*compare.data, &*write.data].concat());
                self.commands[first].stage = Stage::Held;
                self.commands[first].data = Default::default();
                let write = &mut self.commands[second];
                (write.class, write.len, write.data) =
                    (Class::CompareAndWrite, both.len() as u32, both);
                return self.run_with_buffer(turn, second);
            }
            (Status::SUCCESS, failure) => [Status::FUSED_FAILED, failure],
            (failure, Status::SUCCESS) => [failure, Status::FUSED_FAILED],
            failures => failures.into(),
        };
        self.finish(turn, first, statuses[0]);
        self.finish(turn, second, statuses[1]);
    }

    /// Ends the compare of a pair whose request has come back, and gives the write's status.
    #[cold]
    pub fn finish_compare_half(&mut self, turn: &mut Turn, first: u16, status: Status) -> Status {
        self.finish(turn, first, status);
        if status == Status::COMPARE_FAILURE { Status::FUSED_FAILED } else { status }
    }
}

/// Whether a command with fuse flags is one that can be fused.
pub fn check(sqe: &Sqe) -> Result<Class, Status> {
    match (sqe.flags & Sqe::FUSE_MASK, sqe.opcode) {
        (Sqe::FUSE_FIRST, io::COMPARE) | (Sqe::FUSE_SECOND, io::WRITE) => match sqe.block_count() {
            1 => Ok(Class::Fused),
            _ => Err(Status::ATOMIC_WRITE_UNIT_EXCEEDED),
        },
        _ => Err(Status::INVALID_FIELD),
    }
}
