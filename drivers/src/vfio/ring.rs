//! A submission ring and its completion ring.

use std::mem::offset_of;
use std::sync::Arc;

use super::doorbells::{Doorbells, dma_barrier};
use super::memory::{ControlMemory, Place};
use crate::nvme::{Cqe, Sqe};

pub(super) struct Rings {
    pub id: u16,
    pub entries: u16,
    pub memory: Arc<ControlMemory>,
    doorbells: Arc<Doorbells>,
    tail: u16,
    announced_tail: u16,
    head: u16,
    phase: bool,
}

impl Rings {
    pub fn new(
        id: u16,
        entries: u16,
        memory: &Arc<ControlMemory>,
        doorbells: &Arc<Doorbells>,
    ) -> Self {
        for index in 0..entries {
            memory.write(Place::completion(id, index), Cqe::default());
        }
        let (memory, doorbells) = (memory.clone(), doorbells.clone());
        Self { id, entries, memory, doorbells, tail: 0, announced_tail: 0, head: 0, phase: true }
    }

    pub fn submission_address(&self) -> u64 {
        self.memory.io_address(Place::submission(self.id, 0))
    }

    pub fn completion_address(&self) -> u64 {
        self.memory.io_address(Place::completion(self.id, 0))
    }

    /// The caller keeps fewer than `entries` commands outstanding, so neither ring can overflow.
    #[inline]
    pub fn push(&mut self, sqe: Sqe) {
        self.memory.write(Place::submission(self.id, self.tail), sqe);
        self.tail = if self.tail + 1 == self.entries { 0 } else { self.tail + 1 };
    }

    /// Tells the controller of everything pushed.
    #[inline]
    pub fn announce(&mut self) {
        if self.announced_tail != self.tail {
            self.announced_tail = self.tail;
            self.doorbells.ring_submission(self.id, self.tail);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Cqe> {
        let place = Place::completion(self.id, self.head);
        let status: u16 = self.memory.read(place.after(offset_of!(Cqe, status_phase)));
        if (status & 1 != 0) != self.phase {
            return None;
        }
        // The rest of the entry, and the command's data, are valid only after the phase.
        dma_barrier();
        self.head += 1;
        if self.head == self.entries {
            (self.head, self.phase) = (0, !self.phase);
        }
        Some(self.memory.read(place))
    }

    /// Gives the controller back the entries popped.
    #[inline]
    pub fn release(&self) {
        self.doorbells.ring_completion(self.id, self.head);
    }
}
