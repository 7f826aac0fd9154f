//! A controller's admin side: bring-up, queues, health and shutdown. Every call here blocks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hugepages::PAGE;
use zerocopy::FromBytes;

use super::device::{ABSENT, Device};
use super::error::PcieError;
use super::link::Link;
use super::memory::{ControlMemory, ENTRIES, Place};
use super::namespace::Namespace;
use super::queue::NvmeQueue;
use super::ring::Rings;
use crate::nvme::register::{self, CC, CC_ENABLE, CSTS, CSTS_FATAL, CSTS_READY};
use crate::nvme::{ALL_NAMESPACES, Cqe, Sqe, Status, admin, feature, identify, log, text};
use crate::{DriveHealth, DriveInfo};

const ADMIN_ENTRIES: u16 = 32;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(30);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(15);
/// In dword 11 of the commands that create queues. Interrupts stay off.
const CONTIGUOUS: u32 = 1;

pub(super) struct Controller {
    device: Device,
    admin: Rings,
    next_cid: u16,
    link: Arc<Link>,
    namespace: Namespace,
    free_ids: Vec<u16>,
}

/// Polls, less and less often, until `probe` has an answer or `limit` has passed.
fn wait_for<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        // Read before the probe, so that a thread that was descheduled looks once more.
        let waited = started.elapsed();
        let answer = probe();
        if answer.is_some() || waited > limit {
            return answer;
        }
        std::thread::sleep(
            (waited / 4).clamp(Duration::from_micros(50), Duration::from_millis(10)),
        );
    }
}

impl Controller {
    /// Resets and enables the controller, and reserves at least `queues` I/O queue pairs.
    pub fn start(
        device: Device,
        queues: usize,
        memory: &Arc<ControlMemory>,
        link: &Arc<Link>,
    ) -> Result<(Self, DriveInfo), PcieError> {
        let capabilities = device.capabilities;
        if !capabilities.has_nvm_command_set()
            || capabilities.min_page_size() != PAGE as u64
            || capabilities.max_queue_entries() < 2
            || device.doorbells.pairs() < 2
        {
            return Err(PcieError::Incapable { capabilities: capabilities.0 });
        }
        let admin = Rings::new(0, ADMIN_ENTRIES, memory, &device.doorbells);
        let (link, namespace) = (link.clone(), Namespace::default());
        let mut controller =
            Self { device, admin, next_cid: 0, link, namespace, free_ids: Vec::new() };
        controller.disable()?;
        controller.device.allow_dma(&[&memory.data, &memory.own])?;
        controller.enable()?;
        let info = controller.identify()?;
        controller.reserve_queues(queues)?;
        Ok((controller, info))
    }

    fn await_status(&self, limit: Duration, mask: u32, wanted: u32) -> Result<(), PcieError> {
        let answer = wait_for(limit, || match self.device.read(CSTS) {
            ABSENT => Some(Err(PcieError::Absent)),
            status if status & mask == wanted => Some(Ok(())),
            status if wanted != 0 && status & CSTS_FATAL != 0 => Some(self.check_status()),
            _ => None,
        });
        answer.unwrap_or(Err(PcieError::Stuck(limit)))
    }

    fn await_ready(&self, wanted: u32) -> Result<(), PcieError> {
        let limit = self.device.capabilities.ready_timeout() + Duration::from_millis(500);
        self.await_status(limit, CSTS_READY, wanted)
    }

    /// Once this succeeds, the controller has dropped every command.
    fn disable(&self) -> Result<(), PcieError> {
        let configuration = self.device.read(CC);
        self.device.write(CC, configuration & !(CC_ENABLE | register::CC_SHUTDOWN_MASK));
        self.await_ready(0)
    }

    fn enable(&self) -> Result<(), PcieError> {
        let last = u32::from(ADMIN_ENTRIES - 1);
        self.device.write(register::AQA, last << 16 | last);
        self.device.write_wide(register::ASQ, self.admin.submission_address());
        self.device.write_wide(register::ACQ, self.admin.completion_address());
        self.device.write(CC, register::CC_ENTRY_SIZES);
        self.device.write(CC, register::CC_ENTRY_SIZES | CC_ENABLE);
        self.await_ready(CSTS_READY)
    }

    pub fn check_status(&self) -> Result<(), PcieError> {
        match self.device.read(CSTS) {
            ABSENT => Err(PcieError::Removed),
            status if status & CSTS_FATAL != 0 => Err(PcieError::Fatal),
            status if status & CSTS_READY == 0 => Err(PcieError::ResetByOthers),
            _ => Ok(()),
        }
    }

    /// Runs one admin command. Silence or a wrong answer ends the session.
    pub fn exchange(&mut self, sqe: Sqe) -> Result<Cqe, PcieError> {
        self.link.check()?;
        self.next_cid = (self.next_cid + 1) & 0x7fff;
        self.admin.push(Sqe { cid: self.next_cid, ..sqe });
        self.admin.announce();
        let answer = wait_for(ADMIN_TIMEOUT, || match self.admin.pop() {
            Some(cqe) if cqe.cid == self.next_cid => Some(Ok(cqe)),
            Some(cqe) => Some(Err(PcieError::UnknownAdminCommand { cid: cqe.cid })),
            None => self.link.check().and_then(|()| self.check_status()).err().map(Err),
        });
        let silence = Err(PcieError::AdminSilent { opcode: sqe.opcode });
        let cqe = answer.unwrap_or(silence).map_err(|why| self.link.end(why, false))?;
        self.admin.release();
        Ok(cqe)
    }

    fn execute(&mut self, sqe: Sqe) -> Result<u32, PcieError> {
        let cqe = self.exchange(sqe)?;
        match cqe.status() {
            Status::SUCCESS => Ok(cqe.result as u32),
            status => Err(PcieError::AdminRefused { opcode: sqe.opcode, status }),
        }
    }

    fn fetch<T: FromBytes>(&mut self, sqe: Sqe) -> Result<T, PcieError> {
        self.execute(Sqe { dptr: [self.admin.memory.io_address(Place::ADMIN_DATA), 0], ..sqe })?;
        Ok(self.admin.memory.read(Place::ADMIN_DATA))
    }

    /// Chooses the first active namespace.
    fn identify(&mut self) -> Result<DriveInfo, PcieError> {
        let about: identify::Controller = self.fetch(Sqe::identify(identify::CONTROLLER, 0))?;
        // NVMe 1.0 has no list of namespaces.
        let active = self.fetch(Sqe::identify(identify::ACTIVE_NAMESPACES, 0));
        let [first, second]: [u32; 2] = active.unwrap_or([1, 0]);
        let id = first.max(1);
        let namespace = self.fetch(Sqe::identify(identify::NAMESPACE, id))?;
        self.namespace = Namespace::new(id, &about, &namespace)?;
        let note = (second != 0).then(|| format!("of its namespaces, only number {id} is used"));
        Ok(DriveInfo {
            size: self.namespace.size,
            sector: self.namespace.sector(),
            model: text(&about.mn),
            serial: text(&about.sn),
            firmware: text(&about.fr),
            domains: Vec::new(),
            notes: note.into_iter().collect(),
            persistent: true,
        })
    }

    fn reserve_queues(&mut self, needed: usize) -> Result<(), PcieError> {
        let room = self.admin.memory.queues.min(self.device.doorbells.pairs() - 1).min(0xfffe);
        let last = room as u32 - 1;
        let granted =
            self.execute(Sqe::set_feature(feature::NUMBER_OF_QUEUES, last << 16 | last))?;
        let count = last.min(granted & 0xffff).min(granted >> 16) as u16 + 1;
        if usize::from(count) < needed {
            return Err(PcieError::TooFewQueues { granted: count, needed });
        }
        self.free_ids = (1..=count).rev().collect();
        Ok(())
    }

    pub fn open_queue(&mut self) -> Result<NvmeQueue, PcieError> {
        // Deleting a queue waits for its commands, so that is put off while there is a choice.
        if self.free_ids.is_empty()
            && let Some(id) = self.link.oldest_abandoned()
        {
            for opcode in [admin::DELETE_SQ, admin::DELETE_CQ] {
                self.execute(Sqe { cdw10: id.into(), ..Sqe::new(opcode, 0) })?;
            }
            self.link.forget(id);
            self.free_ids.push(id);
        }
        let id = self.free_ids.pop().ok_or(PcieError::QueuesInUse)?;
        let entries = self.device.capabilities.max_queue_entries().min(ENTRIES as u32);
        let rings = Rings::new(id, entries as u16, &self.admin.memory, &self.device.doorbells);
        let create = |opcode, address, cdw11| Sqe {
            dptr: [address, 0],
            cdw10: (entries - 1) << 16 | u32::from(id),
            cdw11,
            ..Sqe::new(opcode, 0)
        };
        self.execute(create(admin::CREATE_CQ, rings.completion_address(), CONTIGUOUS))?;
        let paired = u32::from(id) << 16 | CONTIGUOUS;
        self.execute(create(admin::CREATE_SQ, rings.submission_address(), paired))?;
        Ok(NvmeQueue::new(rings, self.namespace, self.link.clone()))
    }

    pub fn health(&mut self) -> Result<DriveHealth, PcieError> {
        let len = size_of::<log::Health>() as u32;
        self.fetch::<log::Health>(Sqe::get_log(log::HEALTH, ALL_NAMESPACES, len)).map(Into::into)
    }

    /// Ends every command and lets go of the device. Where the controller does not obey, closing
    /// the device still cuts off its DMA.
    pub fn stop(self, orderly: bool) {
        // On failure `Device::drop` tries again, and reports it.
        let _ = self.device.doorbells.detach();
        if orderly {
            self.device.write(CC, self.device.read(CC) | register::CC_SHUTDOWN_NORMAL);
            let (mask, done) = (register::CSTS_SHUTDOWN_MASK, register::CSTS_SHUTDOWN_COMPLETE);
            if let Err(problem) = self.await_status(SHUTDOWN_TIMEOUT, mask, done) {
                tracing::warn!(
                    problem = problem.to_string(),
                    "an NVMe controller did not shut down in good order"
                );
            }
        }
        let _ = self.disable();
    }
}
