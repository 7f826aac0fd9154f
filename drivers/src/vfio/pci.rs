//! What sysfs says about a PCI function.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use crate::uri::pci_parts;

const DEVICES: &str = "/sys/bus/pci/devices";
const NVME_CLASS: &str = "0x010802";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PciDevice(String);

/// Why VFIO cannot take a PCI function.
#[derive(Debug, thiserror::Error)]
pub(super) enum BindError {
    #[error("there is no such device; `ballast setup` lists the NVMe drives")]
    NoDevice,
    #[error("it is not an NVMe controller; `ballast setup` lists those")]
    NotNvme,
    #[error(
        "it is not behind an IOMMU; turn on VT-d or AMD-Vi in the firmware, and on Intel boot \
         with intel_iommu=on"
    )]
    NoIommu,
    #[error(
        "its IOMMU group {group} also holds {peer}, which the driver {driver} uses; bind that to \
         vfio-pci too, or move the drive to another slot"
    )]
    SharedGroup { group: u32, peer: PciDevice, driver: String },
    #[error(
        "it is bound to {}, not to vfio-pci; run `ballast setup {device}` as root",
        driver.as_deref().unwrap_or("no driver")
    )]
    NotBound { device: PciDevice, driver: Option<String> },
}

fn last_name(path: &Path) -> Option<String> {
    Some(path.file_name()?.to_str()?.to_owned())
}

fn listed_in(folder: &Path) -> Vec<PciDevice> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut devices: Vec<_> =
        entries.filter_map(|entry| last_name(&entry.path()).map(PciDevice)).collect();
    devices.sort();
    devices
}

impl PciDevice {
    pub const VFIO_DRIVER: &str = "vfio-pci";

    /// `address` is spelled as in sysfs: `0000:01:00.0`. A `?nsid=N` after it is ignored.
    pub fn new(address: &str) -> Self {
        Self(pci_parts(address).0.to_owned())
    }

    pub fn nvme_controllers() -> Vec<Self> {
        listed_in(DEVICES.as_ref()).into_iter().filter(Self::is_nvme).collect()
    }

    pub fn path(&self) -> PathBuf {
        Path::new(DEVICES).join(&self.0)
    }

    fn link(&self, name: &str) -> Option<String> {
        last_name(&self.path().join(name).read_link().ok()?)
    }

    fn is_nvme(&self) -> bool {
        self.attribute("class").is_some_and(|class| class == NVME_CLASS)
    }

    pub fn driver(&self) -> Option<String> {
        self.link("driver")
    }

    pub fn iommu_group(&self) -> Option<u32> {
        self.link("iommu_group")?.parse().ok()
    }

    fn attribute(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.path().join(name)).ok()?.trim().to_owned())
    }

    /// The vendor's identifier and the device's, by which quirks are known.
    pub fn ids(&self) -> Option<(u16, u16)> {
        let id = |name| u16::from_str_radix(self.attribute(name)?.strip_prefix("0x")?, 16).ok();
        id("vendor").zip(id("device"))
    }

    /// The NUMA node that it is attached to, on a machine that says.
    pub fn numa_node(&self) -> Option<usize> {
        self.attribute("numa_node")?.parse().ok()
    }

    /// The ports and bridges between it and the processor, the nearest first. A host bridge, whose
    /// name begins with `pci`, is left out because it fails only with the whole machine.
    pub(super) fn ancestors(&self) -> Vec<String> {
        let path = self.path().canonicalize().unwrap_or_default();
        let names = path.ancestors().skip(1).filter_map(last_name);
        names.filter(|name| name.matches(':').count() == 2 && !name.starts_with("pci")).collect()
    }

    pub fn check_nvme(&self) -> Result<(), String> {
        self.require_nvme().map_err(|error| error.to_string())
    }

    /// Fails unless this is an NVMe controller that VFIO could take once it and `others` are bound.
    pub fn check_bindable(&self, others: &[Self]) -> Result<(), String> {
        self.require_bindable(others).map_err(|error| error.to_string())
    }

    fn require_nvme(&self) -> Result<(), BindError> {
        if !self.path().exists() {
            return Err(BindError::NoDevice);
        }
        if self.is_nvme() { Ok(()) } else { Err(BindError::NotNvme) }
    }

    fn require_bindable(&self, others: &[Self]) -> Result<(), BindError> {
        self.require_nvme()?;
        let group = self.iommu_group().ok_or(BindError::NoIommu)?;
        for peer in listed_in(&self.path().join("iommu_group/devices")) {
            // These drivers start no DMA of their own, so VFIO allows them in a group.
            let harmless =
                |driver: &str| driver.contains("vfio") || matches!(driver, "pci-stub" | "pcieport");
            if let Some(driver) = peer.driver().filter(|driver| !harmless(driver))
                && peer != *self
                && !others.contains(&peer)
            {
                return Err(BindError::SharedGroup { group, peer, driver });
            }
        }
        Ok(())
    }

    /// Fails unless VFIO can take this NVMe controller now.
    pub(super) fn check_ready(&self) -> Result<(), BindError> {
        self.require_bindable(&[])?;
        match self.driver() {
            Some(driver) if driver == Self::VFIO_DRIVER => Ok(()),
            driver => Err(BindError::NotBound { device: self.clone(), driver }),
        }
    }
}

impl fmt::Display for PciDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
