//! A PCIe drive, as one session after another.

use std::sync::{Arc, Mutex};

use hugepages::Arena;

use super::controller::Wishes;
use super::error::PcieError;
use super::hardware::PciSlot;
use super::memory::ControlMemory;
use super::pci::PciDevice;
use super::session::Session;
use crate::host::{Findings, Mismatch, Zeroing};
use crate::lock::lock;
use crate::uri::pci_parts;
use crate::{Drive, DriveError, DriveHealth, DriveInfo, Queue, Quirk, QuirkChange};

pub(crate) struct VfioDrive {
    session: Mutex<Arc<Session>>,
    starter: Starter,
    findings: Arc<Findings>,
    /// Held during a reset. It is apart from `session`, so that `check` never waits for one.
    resetting: Mutex<()>,
}

/// What it takes to start a session.
struct Starter {
    /// The URI without its scheme.
    name: String,
    slot: Box<dyn PciSlot>,
    wishes: Wishes,
    /// The rings of past sessions, for reuse once their last queue is gone.
    memories: Mutex<Vec<Arc<ControlMemory>>>,
    arena: Arc<Arena>,
}

impl Starter {
    fn start(&self) -> Result<Arc<Session>, PcieError> {
        self.slot.check()?;
        let mut memories = lock(&self.memories);
        let memory = match memories.iter().find(|memory| Arc::strong_count(memory) == 1) {
            Some(memory) => memory.clone(),
            None => {
                let memory = ControlMemory::new(&self.arena, self.wishes.queues)
                    .map_err(PcieError::QueueMemory)?;
                memories.push(memory.clone());
                memory
            }
        };
        Session::start(&*self.slot, &self.wishes, memory).map(Arc::new)
    }

    fn named(&self, problem: PcieError) -> DriveError {
        DriveError(format!("pci:{}: {problem}", self.name))
    }
}

impl VfioDrive {
    /// `name` is what [`crate::DriveUri::Pci`] holds.
    pub fn open(
        name: &str,
        queues: usize,
        arena: &Arc<Arena>,
        quirks: &[QuirkChange],
    ) -> Result<Self, DriveError> {
        let wishes = Wishes { nsid: pci_parts(name).1, queues, quirks: quirks.into() };
        Self::open_in(Box::new(PciDevice::new(name)), name, wishes, arena)
    }

    pub(super) fn open_in(
        slot: Box<dyn PciSlot>,
        name: &str,
        wishes: Wishes,
        arena: &Arc<Arena>,
    ) -> Result<Self, DriveError> {
        let (name, memories, arena) = (name.into(), Mutex::default(), arena.clone());
        let starter = Starter { name, slot, wishes, memories, arena };
        let session = Mutex::new(starter.start().map_err(|problem| starter.named(problem))?);
        Ok(Self { session, starter, findings: Arc::default(), resetting: Mutex::default() })
    }

    fn session(&self) -> Arc<Session> {
        lock(&self.session).clone()
    }

    /// Another drive may have been put into the slot, and its label tells the caller so. But the
    /// same controller must still have the same namespace.
    fn restart(&self) -> Result<(), PcieError> {
        let _alone = lock(&self.resetting);
        let old = self.session();
        old.stop();
        let new = self.starter.start()?;
        if old.identity.is_replaced_in_place(&new.identity) {
            return Err(Mismatch::Other.into());
        }
        *lock(&self.session) = new;
        Ok(())
    }
}

impl Drive for VfioDrive {
    fn info(&self) -> DriveInfo {
        let mut info = self.session().info.clone();
        info.notes.extend(self.findings.notes());
        info
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        self.session().open_queue(&self.findings).map_err(|problem| self.starter.named(problem))
    }

    fn reset(&self) -> Result<(), DriveError> {
        self.restart().map_err(|problem| self.starter.named(problem))
    }

    fn check(&self) -> Result<(), DriveError> {
        self.session().link.check().map_err(|problem| self.starter.named(problem))
    }

    fn health(&self) -> Option<DriveHealth> {
        self.session().with_controller(|controller| controller.health()).ok()
    }

    fn quirks(&self) -> Vec<Quirk> {
        self.session().namespace.offers.quirks.to_vec()
    }

    fn last_failure(&self) -> Option<String> {
        self.findings.last_failure()
    }

    fn offloads_zeroing(&self) -> bool {
        self.findings.zeroing(&self.session().namespace.offers) != Zeroing::Written
    }

    fn distrust_zeroing(&self) {
        self.findings.distrust_zeroing();
    }
}
