//! A controller's admin side: its namespace, its queues and its health. Every call here blocks.

use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use hugepages::PAGE;

use super::admin::Admin;
use super::error::PcieError;
use super::hardware::Function;
use super::link::Link;
use super::memory::{ControlMemory, ENTRIES};
use super::namespace::Namespace;
use super::queue::NvmeQueue;
use super::registers::Registers;
use super::ring::Rings;
use crate::host::{Findings, Identity, notice, retry_delays_request};
use crate::nvme::{ALL_NAMESPACES, Sqe, Status, admin, feature, identify, log, text};
use crate::quirk::{self, Quirk, QuirkChange, Quirks};
use crate::{DriveHealth, DriveInfo};

/// In dword 11 of the commands that create queues. Interrupts stay off.
const CONTIGUOUS: u32 = 1;
const MEDIUM_PRIORITY: u32 = 2 << 1;

/// For [`Quirk::DelayBeforeStart`] and [`Quirk::DelayAfterQueue`]. SPDK waits as long.
const DELAY_BEFORE_START: Duration = Duration::from_secs(2);
const DELAY_AFTER_QUEUE: Duration = Duration::from_micros(100);

/// The version that added the list of a namespace's descriptors.
const NVME_1_3: u32 = 0x1_0300;

/// What the operator asks of a drive.
pub(super) struct Wishes {
    /// Without one, the first active namespace is used.
    pub nsid: Option<u32>,
    pub queues: usize,
    pub quirks: Vec<QuirkChange>,
}

pub(super) struct Controller {
    pub admin: Admin,
    pub namespace: Namespace,
    pub identity: Identity,
    /// How many I/O queue pairs it has granted.
    pub queues: usize,
    about: Box<identify::Controller>,
    /// The most entries of an I/O ring.
    entries: u32,
    link: Arc<Link>,
    free_ids: Vec<u16>,
}

fn ring_entries(function: &dyn Function, quirks: Quirks) -> Result<u32, PcieError> {
    let capabilities = function.capabilities();
    let entries = match capabilities.max_queue_entries() {
        _ if quirks.has(Quirk::OneCommand) => 2,
        1 if quirks.has(Quirk::WrongQueueSize) => 64,
        claimed => claimed.min(ENTRIES as u32),
    };
    let is_capable = capabilities.has_nvm_command_set()
        && capabilities.min_page_size() == PAGE as u64
        && entries >= 2
        && function.doorbells().pairs() >= 2;
    if is_capable {
        Ok(entries)
    } else {
        Err(PcieError::Incapable { capabilities: capabilities.0 })
    }
}

/// The first active namespace, and whether there are more.
fn first_namespace(admin: &mut Admin) -> Result<(u32, bool), PcieError> {
    // NVMe 1.0 has no list of namespaces.
    let active = match admin.registers.quirks.has(Quirk::BasicIdentify) {
        true => None,
        false => admin.fetch_if_known(Sqe::identify(identify::ACTIVE_NAMESPACES, 0))?,
    };
    match active.unwrap_or([1u32, 0]) {
        [0, _] => Err(PcieError::NoNamespace),
        [first, second] => Ok((first, second != 0)),
    }
}

fn find_namespace(
    admin: &mut Admin,
    about: &identify::Controller,
    id: u32,
) -> Result<(identify::Namespace, Identity), PcieError> {
    let namespace: identify::Namespace = match admin.fetch(Sqe::identify(identify::NAMESPACE, id)) {
        Err(PcieError::AdminRefused { status: Status::INVALID_NAMESPACE, .. }) => {
            Default::default()
        }
        result => result?,
    };
    if namespace.nsze == 0 {
        return Err(PcieError::NoSuchNamespace { id });
    }
    let (quirks, mut descriptors) = (admin.registers.quirks, None);
    if about.ver >= NVME_1_3 && Identity::wants_descriptors(quirks) {
        descriptors = admin.fetch_if_known(Sqe::identify(identify::NAMESPACE_DESCRIPTORS, id))?;
    }
    let descriptors = descriptors.unwrap_or([0u8; identify::LEN]);
    Ok((namespace, Identity::new(about, &namespace, &descriptors, quirks)))
}

/// Asks for as many I/O queue pairs as there is room for, and returns how many are granted.
fn reserve_queues(admin: &mut Admin) -> Result<u16, PcieError> {
    let doorbells = admin.registers.function.doorbells().pairs();
    let last = admin.memory().queues.min(doorbells - 1).min(0xfffe) as u32 - 1;
    let granted = admin.execute(Sqe::set_feature(feature::NUMBER_OF_QUEUES, last << 16 | last))?;
    Ok(last.min(granted & 0xffff).min(granted >> 16) as u16 + 1)
}

impl Controller {
    /// Resets and enables the controller, and finds its namespace.
    pub fn start(
        function: Box<dyn Function>,
        wishes: &Wishes,
        memory: &Arc<ControlMemory>,
        link: &Arc<Link>,
    ) -> Result<(Self, DriveInfo), PcieError> {
        let (vendor, device) = function.ids();
        let quirks = quirk::of_pci_device(vendor, device).changed_by(&wishes.quirks);
        let entries = ring_entries(&*function, quirks)?;
        if quirks.has(Quirk::DelayBeforeStart) {
            sleep(DELAY_BEFORE_START);
        }
        let mut admin = Admin::start(Registers { function, quirks }, memory, link)?;
        let about: identify::Controller = admin.fetch(Sqe::identify(identify::CONTROLLER, 0))?;
        let queues = reserve_queues(&mut admin)?;
        // A controller that refuses either of these just does without.
        if let Some((sqe, data)) = retry_delays_request(&about) {
            admin.send(sqe, data)?;
        }
        if let Some(sqe) = notice::enable(&about)
            && admin.exchange(sqe)?.status() == Status::SUCCESS
        {
            admin.request_event();
        }
        let (id, has_more) = match wishes.nsid {
            Some(id) => (id, false),
            None => first_namespace(&mut admin)?,
        };
        let (found, identity) = find_namespace(&mut admin, &about, id)?;
        let namespace = Namespace::new(id, &about, &found, quirks)?;
        let choice = format!("of its namespaces, only number {id} is used; nsid= names another");
        let info = DriveInfo {
            size: namespace.size,
            sector: namespace.sector(),
            model: text(&about.mn),
            serial: text(&about.sn),
            firmware: text(&about.fr),
            domains: Vec::new(),
            notes: has_more.then_some(choice).into_iter().chain(namespace.offers.notes()).collect(),
            persistent: true,
        };
        let (about, link, free_ids) = (Box::new(about), link.clone(), (1..=queues).rev().collect());
        let queues = queues.into();
        Ok((Self { admin, namespace, identity, queues, about, entries, link, free_ids }, info))
    }

    /// Takes the controller's events, and checks the namespace if a notice or a queue doubts it.
    pub fn watch_namespace(&mut self) -> Result<(), PcieError> {
        let event = self.admin.take_event()?;
        let (noticed, id) =
            (event.as_ref().is_some_and(notice::is_namespace_change), self.namespace.id);
        if noticed {
            self.link.doubt.raise();
        }
        if event.is_some_and(|event| event.status() == Status::SUCCESS) {
            self.admin.request_event();
        }
        let reasons = self.link.doubt.reasons();
        if reasons == 0 {
            return Ok(());
        }
        let mut changed = reasons > u32::from(noticed);
        if noticed {
            let log = self.admin.fetch_if_known(notice::read_changed())?;
            changed |= log.is_none_or(|log| notice::names(&log, id));
        }
        let (_, now) = find_namespace(&mut self.admin, &self.about, id)?;
        self.identity.confirm(&now, changed)?;
        self.link.doubt.dispel(reasons);
        Ok(())
    }

    pub fn open_queue(&mut self, findings: Arc<Findings>) -> Result<NvmeQueue, PcieError> {
        // Deleting a queue waits for its commands, so that is put off while there is a choice.
        if self.free_ids.is_empty()
            && let Some(id) = self.link.oldest_abandoned()
        {
            for opcode in [admin::DELETE_SQ, admin::DELETE_CQ] {
                self.admin.execute(Sqe { cdw10: id.into(), ..Sqe::new(opcode, 0) })?;
            }
            self.link.forget(id);
            self.free_ids.push(id);
        }
        let id = self.free_ids.pop().ok_or(PcieError::QueuesInUse)?;
        let (entries, Registers { function, quirks }) = (self.entries, &self.admin.registers);
        let (rings, quirks) =
            (Rings::new(id, entries as u16, self.admin.memory(), function.doorbells()), *quirks);
        let create = |opcode, address, cdw11| Sqe {
            dptr: [address, 0],
            cdw10: (entries - 1) << 16 | u32::from(id),
            cdw11,
            ..Sqe::new(opcode, 0)
        };
        self.admin.execute(create(admin::CREATE_CQ, rings.completion_address(), CONTIGUOUS))?;
        let priority = if quirks.has(Quirk::MediumPriority) { MEDIUM_PRIORITY } else { 0 };
        let paired = u32::from(id) << 16 | priority | CONTIGUOUS;
        self.admin.execute(create(admin::CREATE_SQ, rings.submission_address(), paired))?;
        if quirks.has(Quirk::DelayAfterQueue) {
            sleep(DELAY_AFTER_QUEUE);
        }
        Ok(NvmeQueue::new(rings, self.namespace, self.link.clone(), findings))
    }

    pub fn health(&mut self) -> Result<DriveHealth, PcieError> {
        let sqe = Sqe::get_log(log::HEALTH, ALL_NAMESPACES, size_of::<log::Health>() as u32);
        self.admin.fetch::<log::Health>(sqe).map(Into::into)
    }

    /// Ends every command and lets go of the device. Where the controller does not obey, closing
    /// the device still cuts off its DMA.
    pub fn stop(self, orderly: bool) {
        let registers = &self.admin.registers;
        // On failure, dropping the function tries again and reports it.
        let _ = registers.function.doorbells().detach();
        if orderly && let Err(problem) = registers.shut_down() {
            let problem = problem.to_string();
            tracing::warn!(problem, "an NVMe controller did not shut down in good order");
        }
        let _ = registers.disable();
    }
}
