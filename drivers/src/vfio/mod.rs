//! NVMe drives on PCIe, driven from user space through VFIO.
//!
//! From the bottom: `device` is the PCI function, `controller` its admin side, `queue` an I/O queue
//! pair, and `session` the time from one reset to the next, with the thread that watches over it.

mod controller;
mod device;
mod doorbells;
mod error;
mod iommu;
mod link;
mod memory;
mod namespace;
mod pci;
mod queue;
mod ring;
mod session;

use std::sync::{Arc, Mutex};

use hugepages::Arena;

use self::error::PcieError;
use self::memory::ControlMemory;
pub use self::pci::PciDevice;
use self::session::Session;
use crate::lock::lock;
use crate::{Drive, DriveError, DriveHealth, DriveInfo, Queue};

pub(crate) struct VfioDrive {
    pci: PciDevice,
    queues: usize,
    session: Mutex<Arc<Session>>,
    /// The rings of past sessions, for reuse once their last queue is gone. Locked during a reset.
    memories: Mutex<Vec<Arc<ControlMemory>>>,
    arena: Arc<Arena>,
}

impl VfioDrive {
    pub fn open(address: &str, queues: usize, arena: &Arc<Arena>) -> Result<Self, DriveError> {
        let (pci, mut memories) = (PciDevice::new(address), Vec::new());
        let session = Mutex::new(start(&pci, queues, arena, &mut memories)?);
        Ok(Self { pci, queues, session, memories: Mutex::new(memories), arena: arena.clone() })
    }

    fn session(&self) -> Arc<Session> {
        lock(&self.session).clone()
    }
}

fn named(pci: &PciDevice, problem: &PcieError) -> DriveError {
    DriveError(format!("pci:{pci}: {problem}"))
}

fn start(
    pci: &PciDevice,
    queues: usize,
    arena: &Arc<Arena>,
    memories: &mut Vec<Arc<ControlMemory>>,
) -> Result<Arc<Session>, DriveError> {
    pci.check_ready().map_err(|problem| named(pci, &problem.into()))?;
    let memory = match memories.iter().find(|memory| Arc::strong_count(memory) == 1) {
        Some(memory) => memory.clone(),
        None => {
            let memory = ControlMemory::new(arena, queues)
                .map_err(|error| named(pci, &PcieError::QueueMemory(error)))?;
            memories.push(memory.clone());
            memory
        }
    };
    Session::start(pci, queues, memory).map(Arc::new).map_err(|problem| named(pci, &problem))
}

impl Drive for VfioDrive {
    fn info(&self) -> DriveInfo {
        self.session().info.clone()
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        let queue = self.session().with_controller(|controller| controller.open_queue());
        Ok(Box::new(queue.map_err(|problem| named(&self.pci, &problem))?))
    }

    fn reset(&self) -> Result<(), DriveError> {
        let mut memories = lock(&self.memories);
        self.session().stop();
        let session = start(&self.pci, self.queues, &self.arena, &mut memories)?;
        *lock(&self.session) = session;
        Ok(())
    }

    fn check(&self) -> Result<(), DriveError> {
        self.session().link.check().map_err(|problem| named(&self.pci, &problem))
    }

    fn health(&self) -> Option<DriveHealth> {
        self.session().with_controller(|controller| controller.health()).ok()
    }
}
