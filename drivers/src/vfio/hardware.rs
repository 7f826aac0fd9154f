//! What the driver needs of the hardware. VFIO provides it, and so does the tests' model.

use std::sync::Arc;

use hugepages::Arena;
use vmm_sys_util::eventfd::EventFd;

use super::doorbells::Doorbells;
use super::error::PcieError;
use crate::nvme::register::Capabilities;

/// What a register of an absent device reads as.
pub(super) const ABSENT: u32 = u32::MAX;

/// A PCI address. Drives may come and go there.
pub(super) trait PciSlot: Send + Sync {
    /// Fails unless there is a drive that can be opened. It takes no resources.
    fn check(&self) -> Result<(), PcieError>;

    /// `wanted_back` is signalled when the kernel asks for the device.
    fn open(&self, wanted_back: &EventFd) -> Result<Box<dyn Function>, PcieError>;

    /// The failure domains that it may share with other slots, such as a switch.
    fn domains(&self) -> Vec<String>;
}

/// An open PCI function. Dropping it stops all of its DMA, and resets it.
pub(super) trait Function: Send {
    /// The vendor's identifier and the device's.
    fn ids(&self) -> (u16, u16);

    fn capabilities(&self) -> Capabilities;

    fn doorbells(&self) -> &Arc<Doorbells>;

    /// Lets the device reach `arenas`. It must be idle: not enabled by an earlier owner.
    fn allow_dma(&self, arenas: &[&Arc<Arena>]) -> Result<(), PcieError>;

    /// A device that has gone reads as [`ABSENT`].
    fn read(&self, register: u32) -> u32;

    fn write(&self, register: u32, value: u32);
}
