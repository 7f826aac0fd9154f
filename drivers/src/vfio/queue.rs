//! An I/O queue pair: commands are cut into parts that the controller can take, and put together.

use std::collections::VecDeque;
use std::sync::Arc;

use super::error::PcieError;
use super::link::{Abandoned, Link};
use super::memory::{ENTRIES, Place};
use super::namespace::Namespace;
use super::ring::Rings;
use crate::nvme::{Cqe, DsmRange, Sqe, io};
use crate::{Command, Completion, IoError, Nanos, Op, Queue, Slab};

const DEPTH: usize = 256;

/// A command identifier is a slot's number with a count of its uses above it. So a repeated
/// completion, or an abort that comes late, does not hit the slot's next command.
const SLOT_MASK: u16 = ENTRIES as u16 - 1;

struct Request {
    command: Command,
    /// Bytes that were handed to the controller.
    sent: u32,
    /// Parts in the controller, plus one while the request is in the backlog.
    holds: u16,
    result: Result<(), IoError>,
}

/// There is one fewer than [`ENTRIES`] at most, which also avoids the reserved identifier 0xffff.
struct Slot {
    cid: u16,
    request: Option<u16>,
}

pub(super) struct NvmeQueue {
    rings: Rings,
    namespace: Namespace,
    link: Arc<Link>,
    requests: Slab<Request>,
    slots: Vec<Slot>,
    free_slots: Vec<u16>,
    /// Requests with parts that wait for a slot.
    backlog: VecDeque<u16>,
    finished: Vec<Completion>,
}

impl NvmeQueue {
    pub fn new(rings: Rings, namespace: Namespace, link: Arc<Link>) -> Self {
        let slots = 0..rings.entries - 1;
        Self {
            rings,
            namespace,
            link,
            requests: Slab::new(DEPTH),
            slots: slots.clone().map(|cid| Slot { cid, request: None }).collect(),
            free_slots: slots.rev().collect(),
            backlog: VecDeque::with_capacity(DEPTH),
            finished: Vec::with_capacity(DEPTH),
        }
    }

    /// The result of a command that need not, or must not, reach the controller.
    #[inline]
    fn foregone(&self, command: &Command) -> Option<Result<(), IoError>> {
        let Namespace { size, has_cache, has_deallocate, .. } = self.namespace;
        let reachable = (command.buf.as_ref())
            .is_none_or(|buf| self.rings.memory.reaches(buf.io_address(), command.len));
        match command.op {
            _ if self.link.ending().is_some() => Some(Err(IoError::Gone)),
            _ if !reachable || !command.fits(size, self.namespace.sector()) => {
                Some(Err(IoError::Failed))
            }
            Op::Flush if !has_cache => Some(Ok(())),
            Op::Deallocate if !has_deallocate => Some(Ok(())),
            _ => None,
        }
    }

    /// The next part of `request`, and its length.
    #[inline]
    fn next_part(&self, request: &Request, slot: u16) -> (Sqe, u32) {
        let (Request { command, sent, .. }, namespace) = (request, &self.namespace);
        let (memory, shift) = (&self.rings.memory, namespace.sector_shift);
        let len = (command.len - sent).min(namespace.max_transfer);
        let lba = (command.offset + u64::from(*sent)) >> shift;
        let blocks = |opcode| Sqe::blocks(opcode, namespace.id, lba, len >> shift, command.fua);
        let data = || {
            let start = command.buf.as_ref().expect("`fits` checked it").io_address();
            memory.prps(start + u64::from(*sent), len)
        };
        match command.op {
            Op::Read => (Sqe { dptr: data(), ..blocks(io::READ) }, len),
            Op::Write => (Sqe { dptr: data(), ..blocks(io::WRITE) }, len),
            Op::Zero if namespace.has_write_zeroes => {
                let sqe = blocks(io::WRITE_ZEROES);
                let release = if namespace.zeroes_deallocate { io::ZEROES_DEALLOCATE } else { 0 };
                (Sqe { cdw12: sqe.cdw12 | release, ..sqe }, len)
            }
            Op::Zero => (Sqe { dptr: memory.zero_prps(len), ..blocks(io::WRITE) }, len),
            Op::Deallocate => {
                let place = Place::range(self.rings.id, slot);
                memory.write(place, DsmRange { attributes: 0, blocks: command.len >> shift, lba });
                let dptr = [memory.io_address(place), 0];
                (Sqe { dptr, ..Sqe::deallocate(namespace.id, 1) }, command.len)
            }
            Op::Flush | Op::Ping => (Sqe::new(io::FLUSH, namespace.id), command.len),
        }
    }

    #[inline]
    fn send_backlog(&mut self) {
        while let Some(&key) = self.backlog.front()
            && let Some(index) = self.free_slots.pop()
        {
            let (sqe, len) = self.next_part(&self.requests[key], index);
            let slot = &mut self.slots[usize::from(index)];
            *slot = Slot { cid: slot.cid.wrapping_add(ENTRIES as u16), request: Some(key) };
            self.rings.push(Sqe { cid: slot.cid, ..sqe });
            let request = &mut self.requests[key];
            request.sent += len;
            if request.sent == request.command.len {
                self.backlog.pop_front();
            } else {
                request.holds += 1;
            }
        }
    }

    /// Drops one hold on a request, and completes it with the last.
    #[inline]
    fn release(&mut self, key: u16, result: Result<(), IoError>) {
        let request = &mut self.requests[key];
        request.holds -= 1;
        request.result = request.result.and(result);
        if request.holds == 0 {
            let Request { command, result, .. } = self.requests.remove(key);
            self.finished.push(command.complete(result));
        }
    }

    /// The request that `cqe` answers a part of, unless the drive made it up.
    #[inline]
    fn claim(&mut self, cqe: &Cqe) -> Option<u16> {
        let index = cqe.cid & SLOT_MASK;
        let slot = self.slots.get_mut(usize::from(index)).filter(|slot| slot.cid == cqe.cid)?;
        let key = slot.request.take()?;
        self.free_slots.push(index);
        Some(key)
    }

    #[inline]
    fn reap(&mut self) {
        let mut reaped = false;
        while let Some(cqe) = self.rings.pop() {
            let Some(key) = self.claim(&cqe) else {
                self.link.end(PcieError::UnknownCommand { cid: cqe.cid }, false);
                return;
            };
            self.release(key, cqe.status().io_result());
            reaped = true;
        }
        if reaped {
            self.rings.release();
            if !self.backlog.is_empty() {
                self.send_backlog();
                self.rings.announce();
            }
        }
    }

    #[cold]
    fn fail_all(&mut self) {
        while let Some(key) = self.backlog.pop_front() {
            self.release(key, Err(IoError::Gone));
        }
        for index in 0..self.slots.len() {
            if let Some(key) = self.slots[index].request.take() {
                self.release(key, Err(IoError::Gone));
            }
        }
    }
}

impl Queue for NvmeQueue {
    fn depth(&self) -> usize {
        DEPTH
    }

    fn submit(&mut self, command: Command, _now: Nanos) {
        if let Some(result) = self.foregone(&command) {
            return self.finished.push(command.complete(result));
        }
        let key = self.requests.insert(Request { command, sent: 0, holds: 1, result: Ok(()) });
        self.backlog.push_back(key);
        self.send_backlog();
    }

    fn kick(&mut self) {
        self.rings.announce();
    }

    fn poll(&mut self, _now: Nanos, done: &mut Vec<Completion>) {
        if self.link.ending().is_none() {
            self.reap();
        } else if self.link.is_fenced() && !self.requests.is_empty() {
            self.fail_all();
        }
        done.append(&mut self.finished);
    }

    fn abort(&mut self, tag: u64) {
        let is_victim = |key: u16| self.requests[key].command.tag == tag;
        for slot in self.slots.iter().filter(|slot| slot.request.is_some_and(is_victim)) {
            self.link.abort(self.rings.id, slot.cid);
        }
        let waiting = self.backlog.iter().position(|&key| is_victim(key));
        if let Some(key) = waiting.and_then(|at| self.backlog.remove(at)) {
            self.release(key, Err(IoError::Aborted));
        }
    }
}

impl Drop for NvmeQueue {
    fn drop(&mut self) {
        let running = self.slots.iter().filter_map(|slot| slot.request);
        let buffers = running.filter_map(|key| self.requests[key].command.buf.take()).collect();
        self.link.abandon(Abandoned { id: self.rings.id, _buffers: buffers });
    }
}

#[cfg(test)]
mod tests;
