//! Shares a poller's buffer pool among its connections, so that no host can starve another.
//!
//! The backend grants buffers by volume. Connections that are refused one take turns with the
//! others of their volume, and are not read meanwhile. Buffers that wait for a slow host are taken
//! back: unsent reads are run again later, and the rest moves to the heap. A host that sits on heap
//! memory while that too is short is disconnected.

use super::command::{Class, Data, Stage};
use super::connection::Connection;
use super::header::Fault;
use super::limits;
use super::local::Turn;
use crate::raid::BufferUse;

const OUT_OF_MEMORY: Fault = Fault::Closed("it held memory that other hosts needed");

impl Connection {
    /// Keeps the next bytes of a command's data.
    #[inline]
    pub fn store(&mut self, turn: &mut Turn, slot: u16, bytes: &[u8]) -> Result<(), Fault> {
        if self.commands[slot].has_failed() {
            return Ok(());
        }
        self.ask_for_buffer(turn, slot);
        let command = &mut self.commands[slot];
        match &mut command.data {
            Data::Pool(buf) => {
                buf[command.received as usize..][..bytes.len()].copy_from_slice(bytes)
            }
            _ if turn.local.heap.used() + bytes.len() > limits::HEAP => return Err(OUT_OF_MEMORY),
            data => turn.local.heap.append(data, bytes),
        }
        Ok(())
    }

    #[inline]
    pub fn run_with_buffer(&mut self, turn: &mut Turn, slot: u16) {
        if self.ask_for_buffer(turn, slot) {
            self.run(turn, slot);
        } else {
            self.commands[slot].stage = Stage::NeedsBuffer;
        }
    }

    /// Says whether the command has what it needs. If not, it is queued for a buffer.
    #[inline]
    fn ask_for_buffer(&mut self, turn: &mut Turn, slot: u16) -> bool {
        if !self.commands[slot].lacks_buffer()
            || !self.volume_lacks_buffers(turn) && self.take_buffer(turn, slot)
        {
            return true;
        }
        if !std::mem::replace(&mut self.commands[slot].is_queued_for_buffer, true) {
            if self.needs_buffer.is_empty() {
                self.queued_under = self.volume().index();
                turn.local.needs_buffer.push(self.queued_under, self.address.key);
            }
            self.needs_buffer.push_back(slot);
        }
        false
    }

    /// Whether any connection to its volume waits for a buffer.
    #[inline]
    pub fn volume_lacks_buffers(&self, turn: &Turn) -> bool {
        turn.local.needs_buffer.has(self.volume().index())
    }

    /// A compare takes both of its buffers or neither, so that it never holds one and waits.
    #[inline]
    fn take_buffer(&mut self, turn: &mut Turn, slot: u16) -> bool {
        let volume = self.volume();
        let command = &mut self.commands[slot];
        let purpose = if command.class == Class::Read { BufferUse::Read } else { BufferUse::Write };
        let Some(mut buf) = turn.backend.alloc(volume, command.len as usize, purpose) else {
            return false;
        };
        if command.class == Class::Compare {
            let len = command.sqe.sgl().len as usize;
            command.spare = turn.backend.alloc(volume, len, BufferUse::Second);
            if command.spare.is_none() {
                return false;
            }
        }
        if let Data::Heap(_) = command.data {
            buf[..command.data.len()].copy_from_slice(&command.data);
        }
        (command.data, command.since) = (Data::Pool(buf), turn.now);
        true
    }

    /// Gives the first queued command a buffer, if there is one. The connection then goes to the
    /// back of its volume's queue.
    pub fn grant_buffer(&mut self, turn: &mut Turn) -> bool {
        let slot = self.needs_buffer[0];
        if !self.take_buffer(turn, slot) {
            return false;
        }
        self.needs_buffer.pop_front();
        self.holds_nothing = false;
        turn.local.needs_buffer.pop();
        if self.needs_buffer.is_empty() {
            self.watch(turn.local);
        } else {
            turn.local.needs_buffer.push(self.queued_under, self.address.key);
        }
        self.commands[slot].is_queued_for_buffer = false;
        if self.commands[slot].stage == Stage::NeedsBuffer {
            self.run(turn, slot);
        }
        true
    }

    #[inline]
    pub fn leave_buffer_queue(&mut self, turn: &mut Turn, slot: u16) {
        if std::mem::take(&mut self.commands[slot].is_queued_for_buffer) {
            self.needs_buffer.retain(|&other| other != slot);
            if self.needs_buffer.is_empty() {
                turn.local.needs_buffer.remove(self.queued_under, &self.address.key);
            }
        }
    }

    /// Takes back the memory that has waited too long for this host.
    pub fn reclaim(&mut self, turn: &mut Turn) {
        if std::mem::replace(&mut self.holds_nothing, true) && !self.is_full {
            return;
        }
        let (now, is_pool_short) = (turn.now, !turn.local.needs_buffer.is_empty());
        let is_late = |since, grace| now.saturating_sub(since) >= grace;
        if is_pool_short
            && self.is_full
            && self
                .output
                .iter()
                .any(|&slot| is_late(self.commands[slot].since, limits::BUFFER_GRACE))
        {
            self.recall_reads();
        }
        let mut holds_too_long = false;
        for command in self.commands.values_mut() {
            let kept = match command.stage {
                Stage::Responding if self.is_full => command.len,
                Stage::Receiving | Stage::Paired | Stage::Unstarted => command.received,
                _ => continue,
            } as usize;
            if let Data::Pool(buf) = &command.data
                && is_pool_short
                && is_late(command.since, limits::BUFFER_GRACE)
                && turn.local.heap_has_room(kept)
            {
                (command.data, command.spare) = (turn.local.heap.hold(buf[..kept].into()), None);
            }
            let holds = !command.data.is_empty() && !command.is_queued_for_buffer;
            self.holds_nothing &= !holds;
            holds_too_long |= holds && is_late(command.since, limits::HEAP_GRACE);
        }
        turn.local.hosts_hold_memory |= !self.holds_nothing;
        if holds_too_long && turn.local.heap_is_short() {
            tracing::warn!(peer = %self.peer, "a stalled host held memory that others needed");
            self.fail(turn, OUT_OF_MEMORY);
        }
    }

    /// Forgets the reads of which nothing has been sent. They have not completed, as far as the
    /// host can tell, so they can be run again.
    fn recall_reads(&mut self) {
        self.is_behind = true;
        let mut has_begun = true;
        self.output.retain(|&slot| {
            let command = &mut self.commands[slot];
            let stays = std::mem::take(&mut has_begun)
                || command.class != Class::Read
                || command.data.is_empty();
            if !stays {
                (command.stage, command.data) = (Stage::Unstarted, Data::None);
                self.charged -= std::mem::take(&mut command.charge) as usize;
                self.unstarted.push_front(slot);
            }
            stays
        });
    }
}
