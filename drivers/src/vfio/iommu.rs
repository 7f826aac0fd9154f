//! The memory that devices may reach.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use hugepages::Arena;
use rustix::process::{Resource, getrlimit};
use vfio_ioctls::{VfioContainer, VfioError};

use super::error::PcieError;
use super::ranges;
use crate::lock::lock;

static SPACES: Mutex<BTreeMap<u32, Weak<AddressSpace>>> = Mutex::new(BTreeMap::new());

/// One IOMMU group's view of memory. Groups share none, so that letting go of a drive cuts off its
/// DMA even if its firmware ignores the reset.
pub(super) struct AddressSpace {
    pub container: Arc<VfioContainer>,
    /// After `container`, so that the memory outlives its mappings.
    mapped: Mutex<Vec<Arc<Arena>>>,
}

impl AddressSpace {
    pub fn of_group(group: u32) -> Result<Arc<Self>, VfioError> {
        let mut spaces = lock(&SPACES);
        if let Some(space) = spaces.get(&group).and_then(Weak::upgrade) {
            return Ok(space);
        }
        let container = Arc::new(VfioContainer::new(None)?);
        let space = Arc::new(Self { container, mapped: Mutex::default() });
        spaces.insert(group, Arc::downgrade(&space));
        Ok(space)
    }

    /// Maps each arena whole, as one of the 65,535 mappings that VFIO allows.
    pub fn map(&self, arenas: &[&Arc<Arena>]) -> Result<(), PcieError> {
        let mut mapped = lock(&self.mapped);
        // While another drive of the group keeps this space alive, each failed attempt to open a
        // drive leaves its rings here. Nobody else refers to them once that device is closed.
        mapped.retain(|arena| {
            Arc::strong_count(arena) > 1
                || self.container.vfio_dma_unmap(arena.io_address(), arena.size()).is_err()
        });
        for &arena in arenas {
            if mapped.iter().any(|known| Arc::ptr_eq(known, arena)) {
                continue;
            }
            ranges::check(&self.container, arena.io_address(), arena.size() as u64)?;
            // SAFETY: `mapped` keeps the arena for as long as it is mapped, and the device is only
            // ever told of parts that were handed to it.
            unsafe { self.container.vfio_dma_map(arena.io_address(), arena.size(), arena.base()) }
                .map_err(|error| explain(error, arenas.iter().map(|arena| arena.size()).sum()))?;
            mapped.push(arena.clone());
        }
        Ok(())
    }
}

fn explain(cause: VfioError, bytes: usize) -> PcieError {
    let needed_mib = bytes.div_ceil(1 << 20);
    match (&cause, getrlimit(Resource::Memlock).current) {
        (VfioError::IommuDmaMap(errno), Some(limit)) if errno.errno() == libc::ENOMEM => {
            PcieError::MemlockLimit { needed_mib, limit_kib: limit >> 10 }
        }
        _ => PcieError::DmaMap { needed_mib, cause },
    }
}
