//! An I/O queue pair: commands are cut into parts that the controller can take, and put together.

use std::collections::VecDeque;
use std::sync::Arc;

use super::error::PcieError;
use super::link::{Abandoned, Link};
use super::memory::{ENTRIES, Place};
use super::namespace::Namespace;
use super::ring::Rings;
use crate::host::{Attempt, Findings, Recovery, Zeroing};
use crate::nvme::{Cqe, DsmRange, Sqe, Status, io};
use crate::{Command, Completion, IoError, Nanos, Op, Queue, Slab};

const DEPTH: usize = 256;

/// A command identifier is a slot's number with a count of its uses above it. So a repeated
/// completion, or an abort that comes late, does not hit the slot's next command.
const SLOT_MASK: u16 = ENTRIES as u16 - 1;

struct Request {
    command: Command,
    /// Bytes that were handed to the controller.
    sent: u32,
    /// Parts in the controller, plus one while the request is in the backlog or awaits a retry.
    holds: u16,
    attempt: Attempt,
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
    recovery: Recovery,
}

impl NvmeQueue {
    pub fn new(
        rings: Rings,
        namespace: Namespace,
        link: Arc<Link>,
        findings: Arc<Findings>,
    ) -> Self {
        let slots = 0..rings.entries - 1;
        Self {
            recovery: Recovery::new(namespace.offers, findings, link.doubt.clone(), DEPTH),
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
        let Namespace { size, offers, .. } = self.namespace;
        let reachable = (command.buf.as_ref())
            .is_none_or(|buf| self.rings.memory.reaches(buf.io_address(), command.len));
        match command.op {
            _ if self.link.ending().is_some() => Some(Err(IoError::Gone)),
            _ if !reachable || !command.fits(size, self.namespace.sector()) => {
                Some(Err(IoError::Failed))
            }
            Op::Flush if !offers.has_cache => Some(Ok(())),
            Op::Deallocate if !self.recovery.deallocates() => Some(Ok(())),
            _ => None,
        }
    }

    /// The next part of `request`, and its length.
    #[inline]
    fn next_part(&self, request: &Request, slot: u16) -> (Sqe, u32) {
        let (Request { command, sent, attempt, .. }, namespace) = (request, &self.namespace);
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
            Op::Zero if attempt.zeroing != Zeroing::Written => {
                let sqe = blocks(io::WRITE_ZEROES);
                (Sqe { cdw12: sqe.cdw12 | attempt.zeroing.flags(), ..sqe }, len)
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
            && self.recovery.may_send()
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

    /// Drops one hold on a request. With the last, it completes or waits for its next attempt.
    #[inline]
    fn release(&mut self, key: u16) {
        let Request { command, sent, holds, attempt } = &mut self.requests[key];
        *holds -= 1;
        if *holds > 0 {
            return;
        }
        match self.recovery.conclude(key, command.op, attempt) {
            Some(result) => self.finished.push(self.requests.remove(key).command.complete(result)),
            None => (*sent, *holds) = (0, 1),
        }
    }

    #[cold]
    fn release_failed(&mut self, key: u16, error: IoError) {
        self.requests[key].attempt.fail(error);
        self.release(key);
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
            if cqe.status() != Status::SUCCESS {
                let Request { command, attempt, .. } = &mut self.requests[key];
                let whole = command.len <= self.namespace.max_transfer;
                self.recovery.part_failed(attempt, command.op, &cqe, whole);
            }
            self.release(key);
            reaped = true;
        }
        if reaped {
            self.rings.release();
        }
        while let Some(key) = self.recovery.next_due() {
            self.backlog.push_back(key);
        }
        if !self.backlog.is_empty() {
            self.send_backlog();
            self.rings.announce();
        }
    }

    #[cold]
    fn fail_all(&mut self) {
        while let Some(key) = self.backlog.pop_front().or_else(|| self.recovery.cancel(|_| true)) {
            self.release_failed(key, IoError::Gone);
        }
        for index in 0..self.slots.len() {
            if let Some(key) = self.slots[index].request.take() {
                self.release_failed(key, IoError::Gone);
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
        let attempt = self.recovery.first_attempt(command.op);
        let key = self.requests.insert(Request { command, sent: 0, holds: 1, attempt });
        self.backlog.push_back(key);
        self.send_backlog();
    }

    fn kick(&mut self) {
        self.rings.announce();
    }

    fn poll(&mut self, _now: Nanos, done: &mut Vec<Completion>) {
        let (first, over) = (done.len(), self.link.ending().is_some());
        if !over {
            self.reap();
        } else if self.link.is_fenced() && !self.requests.is_empty() {
            self.fail_all();
        }
        done.append(&mut self.finished);
        self.recovery.screen(done, first, over);
    }

    fn abort(&mut self, tag: u64) {
        let Some(key) = self.requests.position(|request| request.command.tag == tag) else {
            return;
        };
        self.requests[key].attempt.forgo_retries();
        for slot in self.slots.iter().filter(|slot| slot.request == Some(key)) {
            self.link.abort(self.rings.id, slot.cid);
        }
        let waiting = self.backlog.iter().position(|&waiting| waiting == key);
        let unsent = waiting.and_then(|at| self.backlog.remove(at));
        if unsent.or_else(|| self.recovery.cancel(|waiting| waiting == key)).is_some() {
            self.release_failed(key, IoError::Aborted);
        }
    }

    fn take_retries(&mut self) -> u32 {
        self.recovery.take_retries()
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
