//! The admin queue, which runs one command at a time beside a standing request for events.

use std::sync::Arc;
use std::time::Duration;

use zerocopy::FromBytes;

use super::error::PcieError;
use super::link::Link;
use super::memory::{ControlMemory, Place};
use super::registers::{Registers, wait_for};
use super::ring::Rings;
use crate::host::notice;
use crate::nvme::{Cqe, Sqe, Status};
use crate::quirk::Quirk;

const TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Admin {
    /// It comes first, so that the device's DMA has stopped before the rings are freed.
    pub registers: Registers,
    rings: Rings,
    link: Arc<Link>,
    next_cid: u16,
    /// Whether the controller has an event request.
    awaits_event: bool,
    /// Its answer to the last one, until that is taken.
    event: Option<Cqe>,
}

impl Admin {
    /// Resets and enables the controller.
    pub fn start(
        registers: Registers,
        memory: &Arc<ControlMemory>,
        link: &Arc<Link>,
    ) -> Result<Self, PcieError> {
        let entries = if registers.quirks.has(Quirk::PageAdminQueue) { 64 } else { 32 };
        let rings = Rings::new(0, entries, memory, registers.function.doorbells());
        let admin = Self {
            registers,
            rings,
            link: link.clone(),
            next_cid: 0,
            awaits_event: false,
            event: None,
        };
        admin.registers.disable()?;
        admin.registers.function.allow_dma(&[&memory.data, &memory.own])?;
        admin.registers.enable(&admin.rings)?;
        Ok(admin)
    }

    pub fn memory(&self) -> &Arc<ControlMemory> {
        &self.rings.memory
    }

    /// The next completion. An event can come at any time, and is put aside.
    fn pop(&mut self) -> Option<Cqe> {
        let cqe = self.rings.pop()?;
        self.rings.release();
        if self.awaits_event && cqe.cid == notice::CID {
            (self.awaits_event, self.event) = (false, Some(cqe));
            return self.pop();
        }
        Some(cqe)
    }

    /// Runs one command. Silence or a wrong answer ends the session.
    pub fn exchange(&mut self, sqe: Sqe) -> Result<Cqe, PcieError> {
        self.link.check()?;
        self.next_cid = (self.next_cid + 1) % notice::CID;
        self.rings.push(Sqe { cid: self.next_cid, ..sqe });
        self.rings.announce();
        let answer = wait_for(TIMEOUT, || match self.pop() {
            Some(cqe) if cqe.cid == self.next_cid => Some(Ok(cqe)),
            Some(cqe) => Some(Err(PcieError::UnknownAdminCommand { cid: cqe.cid })),
            None => self.link.check().and_then(|()| self.registers.check()).err().map(Err),
        });
        if self.event.is_some() {
            self.link.doubt.wake();
        }
        let silence = Err(PcieError::AdminSilent { opcode: sqe.opcode });
        answer.unwrap_or(silence).map_err(|why| self.link.end(why, false))
    }

    /// Like [`Self::exchange`], but only success will do. Returns the command's result.
    pub fn execute(&mut self, sqe: Sqe) -> Result<u32, PcieError> {
        let cqe = self.exchange(sqe)?;
        match cqe.status() {
            Status::SUCCESS => Ok(cqe.result as u32),
            status => Err(PcieError::AdminRefused { opcode: sqe.opcode, status }),
        }
    }

    fn with_data(&self, sqe: Sqe) -> Sqe {
        Sqe { dptr: [self.memory().io_address(Place::ADMIN_DATA), 0], ..sqe }
    }

    /// Runs a command that returns up to a page of data.
    pub fn fetch<T: FromBytes>(&mut self, sqe: Sqe) -> Result<T, PcieError> {
        self.execute(self.with_data(sqe))?;
        Ok(self.memory().read(Place::ADMIN_DATA))
    }

    /// Like [`Self::fetch`], for data that not every controller has.
    pub fn fetch_if_known<T: FromBytes>(&mut self, sqe: Sqe) -> Result<Option<T>, PcieError> {
        match self.fetch(sqe) {
            Err(PcieError::AdminRefused { .. }) => Ok(None),
            result => result.map(Some),
        }
    }

    pub fn send(&mut self, sqe: Sqe, data: [u8; 512]) -> Result<Cqe, PcieError> {
        self.memory().write(Place::ADMIN_DATA, data);
        self.exchange(self.with_data(sqe))
    }

    /// Leaves a request with the controller, whose answer [`Self::take_event`] returns.
    pub fn request_event(&mut self) {
        self.awaits_event = true;
        self.rings.push(notice::request());
        self.rings.announce();
    }

    pub fn take_event(&mut self) -> Result<Option<Cqe>, PcieError> {
        match self.pop() {
            Some(cqe) => Err(PcieError::UnknownAdminCommand { cid: cqe.cid }),
            None => Ok(self.event.take()),
        }
    }
}
