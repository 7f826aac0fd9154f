//! Whether somebody would lose a drive if it changed hands.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use drivers::PciDevice;

use super::binding::{group_file, is_bound};
use super::error::SetupError;

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// `nvme0n1` as it is, and the multipath path `nvme0c2n1` as its device `nvme0n1`.
fn block_device(name: &str) -> Option<String> {
    let (owner, namespace) = name.strip_prefix("nvme")?.split_once('n')?;
    let subsystem: u32 = owner.split('c').next()?.parse().ok()?;
    Some(format!("nvme{subsystem}n{}", namespace.parse::<u32>().ok()?))
}

pub fn block_devices(drive: &PciDevice) -> Vec<String> {
    let children = entries(drive.path().join("nvme")).flat_map(entries);
    let mut names: Vec<_> =
        children.filter_map(|path| block_device(path.file_name()?.to_str()?)).collect();
    names.sort();
    names
}

fn is_part_of(source: &str, device: &str) -> bool {
    source.strip_prefix(device).is_some_and(|rest| rest.is_empty() || rest.starts_with('p'))
}

fn mount_point(device: &str) -> Option<String> {
    fs::read_to_string("/proc/mounts").ok()?.lines().find_map(|line| {
        let mut fields = line.split(' ');
        is_part_of(fields.next()?, device).then(|| fields.next().map(String::from))?
    })
}

/// A process that has `device`, or a partition of it, open.
fn opener(device: &str) -> Option<String> {
    let is_device = |fd: PathBuf| {
        fd.read_link().is_ok_and(|target| is_part_of(&target.to_string_lossy(), device))
    };
    let process =
        entries("/proc".into()).find(|process| entries(process.join("fd")).any(is_device))?;
    let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
    Some(format!("process {} ({})", process.file_name()?.display(), name.trim()))
}

pub fn check_unused(drive: &PciDevice) -> Result<(), SetupError> {
    if let Some(file) = group_file(drive).filter(|_| is_bound(drive)) {
        return match opener(&file.to_string_lossy()) {
            Some(process) => Err(SetupError::HeldThroughVfio { process }),
            None => Ok(()),
        };
    }
    for name in block_devices(drive) {
        let device = format!("/dev/{name}");
        if let Some(place) = mount_point(&device) {
            return Err(SetupError::Mounted { device, place });
        }
        if let Some(process) = opener(&device) {
            return Err(SetupError::Open { device, process });
        }
        // The kernel refuses this while anything claims the device or one of its partitions.
        match File::options().read(true).custom_flags(libc::O_EXCL).open(Path::new(&device)) {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(SetupError::Claimed { device });
            }
            Err(error) => return Err(SetupError::UseUnknown { device, error }),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_and_partitions_are_told_from_their_neighbours() {
        assert_eq!(block_device("nvme10n2").unwrap(), "nvme10n2");
        assert_eq!(block_device("nvme3c7n1").unwrap(), "nvme3n1");
        assert_eq!(block_device("ng0n1"), None);
        assert!(is_part_of("/dev/nvme0n1p2", "/dev/nvme0n1"));
        assert!(!is_part_of("/dev/nvme0n12", "/dev/nvme0n1"));
    }
}
