//! What VFIO drives need of the machine: an IOMMU, huge pages and lockable memory.

use std::fs;
use std::path::Path;

use drivers::DriveUri;
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use serde::Serialize;

use super::binding::write_setting;
use super::error::SetupError;
use crate::config::Config;
use crate::units::Size;

const HUGE_PAGE: u64 = 2 << 20;
const HUGE_POOL: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    pub found: String,
    /// Absent where all is well.
    pub fix: Option<String>,
}

pub fn checks(config: &Config) -> Vec<Check> {
    let memory = crate::appliance::arena_bytes(config) as u64;
    let drives = config.drives.iter().filter(|drive| matches!(drive.uri, DriveUri::Pci(_))).count();
    vec![iommu(), huge_pages(Size(memory)), memlock(memory, drives.max(1) as u64)]
}

fn iommu() -> Check {
    let groups = fs::read_dir("/sys/kernel/iommu_groups").map_or(0, Iterator::count);
    let fix = "turn on VT-d or AMD-Vi in the firmware, and on Intel boot with intel_iommu=on; \
               until then, use drives as file:/dev/NAME";
    match groups {
        0 => Check { name: "iommu", found: "off".into(), fix: Some(fix.into()) },
        _ => Check { name: "iommu", found: format!("on, with {groups} groups"), fix: None },
    }
}

fn huge_pool(counter: &str) -> u64 {
    let text = fs::read_to_string(Path::new(HUGE_POOL).join(counter)).unwrap_or_default();
    text.trim().parse().unwrap_or(0) * HUGE_PAGE
}

fn huge_pages(needed: Size) -> Check {
    let (total, free) = (huge_pool("nr_hugepages"), huge_pool("free_hugepages"));
    let enough = Size((total - free.min(total) + needed.0).next_multiple_of(HUGE_PAGE));
    let fix = format!(
        "run `ballast setup --huge-pages {enough}`; until then, Ballast asks for transparent huge \
         pages"
    );
    Check {
        name: "huge pages",
        found: format!("{} free, and a start needs {needed}", Size(free)),
        fix: (free < needed.0).then_some(fix),
    }
}

/// The kernel counts the memory once for each drive, and each drive's rings come on top.
fn memlock(memory: u64, drives: u64) -> Check {
    let needed = Size(drives * (memory + memory / 128 + HUGE_PAGE).next_multiple_of(HUGE_PAGE));
    let exempt =
        capabilities(None).is_ok_and(|set| set.effective.contains(CapabilitySet::IPC_LOCK));
    let Some(limit) = getrlimit(Resource::Memlock).current.filter(|_| !exempt) else {
        return Check { name: "memlock", found: "unlimited".into(), fix: None };
    };
    let fix = "raise it with `ulimit -l unlimited`, or LimitMEMLOCK=infinity under systemd";
    Check {
        name: "memlock",
        found: format!("{}, and the drives need {needed}", Size(limit)),
        fix: (limit < needed.0).then(|| fix.into()),
    }
}

fn available_memory() -> Option<Size> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = text.split_once("MemAvailable:")?.1.split_whitespace().next()?;
    Some(Size(kibibytes.parse::<u64>().ok()? << 10))
}

pub fn reserve_huge_pages(size: Size) -> Result<(), SetupError> {
    let pages = size.0.div_ceil(HUGE_PAGE);
    let before = huge_pool("nr_hugepages");
    let set =
        |pages: u64| write_setting(&Path::new(HUGE_POOL).join("nr_hugepages"), &pages.to_string());
    // The kernel would take every page that it can find before it gave up.
    if let Some(available) = available_memory().filter(|available| size.0 > before + available.0) {
        return Err(SetupError::TooLittleMemory { wanted: size, available });
    }
    set(pages)?;
    let found = Size(huge_pool("nr_hugepages"));
    if found < size {
        set(before / HUGE_PAGE)?;
        return Err(SetupError::TooFewHugePages { found, pages });
    }
    Ok(())
}
