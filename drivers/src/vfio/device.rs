//! A PCI function held through VFIO.

use std::collections::BTreeSet;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use hugepages::Arena;
use memmap2::MmapOptions;
use vfio_bindings::bindings::vfio::{
    VFIO_PCI_BAR0_REGION_INDEX as BAR0, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG,
    VFIO_PCI_REQ_IRQ_INDEX,
};
use vfio_ioctls::VfioDevice;
use vmm_sys_util::eventfd::EventFd;

use super::doorbells::Doorbells;
use super::error::PcieError;
use super::hardware::{ABSENT, Function, PciSlot};
use super::iommu::AddressSpace;
use super::pci::PciDevice;
use crate::lock::lock;
use crate::nvme::register::{CAP, Capabilities};

const PCI_COMMAND: u64 = 0x04;
const MEMORY_SPACE: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const INTX_DISABLE: u16 = 1 << 10;

/// The functions that this process has open. VFIO would let it open one twice, and the two drivers
/// would then reset each other's controller.
static CLAIMED: Mutex<BTreeSet<PciDevice>> = Mutex::new(BTreeSet::new());

struct Claim(PciDevice);

impl Claim {
    fn new(pci: &PciDevice) -> Result<Self, PcieError> {
        let is_free = lock(&CLAIMED).insert(pci.clone());
        if is_free { Ok(Self(pci.clone())) } else { Err(PcieError::InUse) }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&CLAIMED).remove(&self.0);
    }
}

impl PciSlot for PciDevice {
    fn check(&self) -> Result<(), PcieError> {
        Ok(self.check_ready()?)
    }

    fn open(&self, wanted_back: &EventFd) -> Result<Box<dyn Function>, PcieError> {
        Ok(Box::new(Device::open(self, wanted_back)?))
    }

    fn domains(&self) -> Vec<String> {
        self.ancestors().iter().map(|bridge| format!("pcie:{bridge}")).collect()
    }
}

/// Dropping it stops all DMA, resets the function and hands it back to the kernel.
struct Device {
    ids: (u16, u16),
    capabilities: Capabilities,
    doorbells: Arc<Doorbells>,
    vfio: VfioDevice,
    /// `VfioDevice` reads sysfs after closing its descriptor, and panics if a removal that waited
    /// for the close is quicker. This second descriptor holds the removal back until then.
    _duplicate: OwnedFd,
    space: Arc<AddressSpace>,
    /// It comes last, so that the function is closed before anybody can claim it again.
    _claim: Claim,
}

impl Device {
    fn open(pci: &PciDevice, wanted_back: &EventFd) -> Result<Self, PcieError> {
        let claim = Claim::new(pci)?;
        let (group, ids) = pci.iommu_group().zip(pci.ids()).ok_or(PcieError::JustRemoved)?;
        let space = AddressSpace::of_group(group).map_err(PcieError::Vfio)?;
        let vfio =
            VfioDevice::new(&pci.path(), space.container.clone(), true).map_err(PcieError::Vfio)?;
        // SAFETY: `vfio` keeps the descriptor open during the borrow.
        let duplicate = unsafe { BorrowedFd::borrow_raw(vfio.as_raw_fd()) }.try_clone_to_owned();
        let duplicate = duplicate.map_err(PcieError::Descriptor)?;
        vfio.enable_irq(VFIO_PCI_REQ_IRQ_INDEX, vec![wanted_back]).map_err(PcieError::Vfio)?;

        set_command(&vfio, MEMORY_SPACE | INTX_DISABLE, BUS_MASTER);
        let (low, high) = (read(&vfio, CAP), read(&vfio, CAP + 4));
        if low == ABSENT {
            return Err(PcieError::Absent);
        }
        let capabilities = Capabilities(u64::from(high) << 32 | u64::from(low));
        let bar = MmapOptions::new()
            .offset(vfio.get_region_offset(BAR0))
            .len(vfio.get_region_size(BAR0) as usize)
            .map_raw(&vfio)
            .map_err(PcieError::Registers)?;
        let doorbells = Arc::new(Doorbells::new(bar, capabilities.doorbell_stride()));
        Ok(Self { ids, capabilities, doorbells, vfio, _duplicate: duplicate, space, _claim: claim })
    }
}

impl Function for Device {
    fn ids(&self) -> (u16, u16) {
        self.ids
    }

    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.doorbells
    }

    fn allow_dma(&self, arenas: &[&Arc<Arena>]) -> Result<(), PcieError> {
        self.space.map(arenas)?;
        set_command(&self.vfio, BUS_MASTER, 0);
        Ok(())
    }

    /// It goes through the kernel, where a device that has gone gives an error and not a signal.
    fn read(&self, register: u32) -> u32 {
        read(&self.vfio, register)
    }

    fn write(&self, register: u32, value: u32) {
        self.vfio.region_write(BAR0, &value.to_le_bytes(), register.into());
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        set_command(&self.vfio, 0, BUS_MASTER);
        if let Err(error) = self.doorbells.detach() {
            tracing::warn!(%error, "a PCI device stays open until its queues are dropped");
        }
    }
}

fn read(vfio: &VfioDevice, register: u32) -> u32 {
    let mut bytes = ABSENT.to_le_bytes();
    vfio.region_read(BAR0, &mut bytes, register.into());
    u32::from_le_bytes(bytes)
}

fn set_command(vfio: &VfioDevice, set: u16, clear: u16) {
    let mut bytes = [0; 2];
    vfio.region_read(CONFIG, &mut bytes, PCI_COMMAND);
    let command = u16::from_le_bytes(bytes) & !clear | set;
    vfio.region_write(CONFIG, &command.to_le_bytes(), PCI_COMMAND);
}
