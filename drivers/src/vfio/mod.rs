//! NVMe drives on PCIe, driven from user space through VFIO.
//!
//! From the bottom: `device` is the PCI function, `registers` and `admin` are the two ways to talk
//! to its `controller`, `queue` is an I/O queue pair, and `session` is the time from one reset to
//! the next, with the thread that watches over it.

mod admin;
mod controller;
mod device;
mod doorbells;
mod drive;
mod error;
mod hardware;
mod iommu;
mod link;
mod memory;
mod namespace;
mod pci;
mod queue;
mod ranges;
mod registers;
mod ring;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use self::drive::VfioDrive;
pub use self::pci::PciDevice;
