//! Handing a PCI function from one driver to another.

use std::path::{Path, PathBuf};
use std::process::Command;

use drivers::PciDevice;

use super::error::SetupError;

pub fn write_setting(path: &Path, value: &str) -> Result<(), SetupError> {
    std::fs::write(path, value).map_err(|error| SetupError::Write { path: path.into(), error })
}

fn run(program: &'static str, arguments: &[&str]) -> Result<(), SetupError> {
    let output = Command::new(program).args(arguments).output();
    let output = output.map_err(|error| SetupError::CannotRun { program, error })?;
    if output.status.success() {
        return Ok(());
    }
    Err(SetupError::ProgramFailed { stderr: String::from_utf8_lossy(&output.stderr).trim().into() })
}

pub fn is_bound(drive: &PciDevice) -> bool {
    drive.driver().as_deref() == Some(PciDevice::VFIO_DRIVER)
}

pub fn group_file(drive: &PciDevice) -> Option<PathBuf> {
    Some(format!("/dev/vfio/{}", drive.iommu_group()?).into())
}

/// With no driver named, the kernel chooses.
fn rebind(drive: &PciDevice, driver: &str) -> Result<(), SetupError> {
    let address = drive.to_string();
    write_setting(&drive.path().join("driver_override"), &format!("{driver}\n"))?;
    if drive.driver().is_some() {
        write_setting(&drive.path().join("driver/unbind"), &address)?;
    }
    write_setting("/sys/bus/pci/drivers_probe".as_ref(), &address)
}

pub fn take(drive: &PciDevice) -> Result<(), SetupError> {
    if !Path::new("/sys/bus/pci/drivers").join(PciDevice::VFIO_DRIVER).exists() {
        run("modprobe", &[PciDevice::VFIO_DRIVER])?;
    }
    rebind(drive, PciDevice::VFIO_DRIVER)?;
    if is_bound(drive) {
        return Ok(());
    }
    give_back(drive)?;
    Err(SetupError::NotBound)
}

pub fn give_back(drive: &PciDevice) -> Result<(), SetupError> {
    rebind(drive, "")
}

pub fn grant(drive: &PciDevice, user: &str) -> Result<(), SetupError> {
    let file = group_file(drive).ok_or(SetupError::Removed)?;
    run("chown", &["--", user, &file.to_string_lossy()])
}
