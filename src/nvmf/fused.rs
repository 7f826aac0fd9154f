//! Compare-and-write: two commands that come one after the other, and run as one request.

use drivers::nvme::{Sqe, Status};

use super::command::{Class, Stage};
use super::connection::Connection;
use super::local::Turn;

/// Pairs a new command with the one before it, or fails whichever half is alone.
#[cold]
pub fn link(connection: &mut Connection, turn: &mut Turn, slot: u16) {
    let fuse = connection.commands[slot].sqe.flags & Sqe::FUSE_MASK;
    match (connection.fused_first.take(), fuse) {
        (Some(first), Sqe::FUSE_SECOND) => {
            connection.commands[first].partner = Some(slot);
            connection.commands[slot].partner = Some(first);
        }
        (Some(first), _) => {
            connection.commands[first].fail(Status::FUSED_MISSING);
            if connection.commands[first].stage == Stage::Paired {
                connection.finish(turn, first, connection.commands[first].status);
            }
        }
        (None, Sqe::FUSE_SECOND) => connection.commands[slot].fail(Status::FUSED_MISSING),
        (None, _) => {}
    }
    if fuse == Sqe::FUSE_FIRST {
        connection.fused_first = Some(slot);
    }
}

/// One half has its data. The pair runs when both have.
#[cold]
pub fn join(connection: &mut Connection, turn: &mut Turn, slot: u16) {
    connection.commands[slot].stage = Stage::Paired;
    let Some(other) = connection.commands[slot].partner else { return };
    if connection.commands[other].stage != Stage::Paired {
        return;
    }
    let is_first = connection.commands[slot].sqe.flags & Sqe::FUSE_MASK == Sqe::FUSE_FIRST;
    let (first, second) = if is_first { (slot, other) } else { (other, slot) };
    let (compare, write) = (&connection.commands[first], &connection.commands[second]);
    let statuses = match (compare.status, write.status) {
        (Status::SUCCESS, Status::SUCCESS) if compare.sqe.lba() != write.sqe.lba() => {
            [Status::INVALID_FIELD; 2]
        }
        (Status::SUCCESS, Status::SUCCESS) => {
            let both = turn.local.heap.hold([&*compare.data, &*write.data].concat());
            connection.commands[first].stage = Stage::Held;
            connection.commands[first].data = Default::default();
            let write = &mut connection.commands[second];
            (write.class, write.len, write.data) =
                (Class::CompareAndWrite, both.len() as u32, both);
            return connection.run_with_buffer(turn, second);
        }
        (Status::SUCCESS, failure) => [Status::FUSED_FAILED, failure],
        (failure, Status::SUCCESS) => [failure, Status::FUSED_FAILED],
        failures => failures.into(),
    };
    connection.finish(turn, first, statuses[0]);
    connection.finish(turn, second, statuses[1]);
}
