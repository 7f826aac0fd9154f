//! What is done to a job's files apart from its I/O: creating, measuring and deleting them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use hugepages::MAX_BUF;
use rustix::fs::{Advice, FallocateFlags};
use rustix::io::Errno;

use super::error::RunError;
use crate::job::{Direction, Job};

const MIB: u64 = 1 << 20;

/// Creates the file if it is missing or empty, with the `size` that the jobs want. Returns its
/// size if so; the driver then makes a sparse file where nothing has been laid out.
pub(super) fn prepare(
    path: &Path,
    size: Option<u64>,
    jobs: &[&Job],
) -> Result<Option<u64>, RunError> {
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file() || existing.len() > 0) {
        return Ok(None);
    }
    let (path_buf, filler) = (path.to_owned(), jobs.iter().find(|job| job.fill_device));
    if jobs.iter().all(|job| job.verify && !job.changes_data()) {
        return Err(RunError::NothingToVerify(path_buf));
    } else if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        return Err(RunError::NoDevice(path_buf));
    } else if jobs.iter().all(|job| !job.may_create) {
        return Err(RunError::MayNotCreate(path_buf));
    } else if size.is_none() && filler.is_none() {
        return Err(RunError::NoSize(path_buf));
    }
    let wants_data = |job: &&Job| job.overwrite || job.directions().contains(&Direction::Read);
    let has_data = filler.map_or_else(|| jobs.iter().any(wants_data), wants_data);
    if filler.is_none() && !has_data {
        return Ok(size);
    }
    let create = || {
        let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
        let mut size = size.unwrap_or(u64::MAX);
        if filler.is_some() {
            size = reserve(size.min(free_space(path)?), |len| allocate(&file, len))?;
        }
        if has_data {
            lay_out(&mut file, size)?;
        }
        Ok(Some(size))
    };
    create().map_err(|cause| {
        let _ =
            if existing.is_some() { File::create(path).map(drop) } else { fs::remove_file(path) };
        RunError::Create { path: path_buf, cause }
    })
}

fn allocate(file: &File, len: u64) -> Result<(), Errno> {
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len) {
        Err(Errno::OPNOTSUPP) => rustix::fs::ftruncate(file, len),
        // A failed attempt may keep part of the space, and leave the file too long.
        Err(error) => rustix::fs::ftruncate(file, 0).and(Err(error)),
        Ok(()) => Ok(()),
    }
}

/// Takes nearly as much of `size` as there is room for. A quota, or the space that the file system
/// needs for its own records, makes that less than what is shown as free.
fn reserve(mut size: u64, allocate: impl Fn(u64) -> Result<(), Errno>) -> io::Result<u64> {
    let mut step = 4096;
    while size > 0 {
        match allocate(size) {
            Err(Errno::NOSPC | Errno::DQUOT | Errno::FBIG) => {
                step = (2 * step).min(size / 16 + 4096);
                size = size.saturating_sub(step) / 4096 * 4096;
            }
            result => return Ok(result.map(|()| size)?),
        }
    }
    Err(Errno::NOSPC.into())
}

/// Reading the holes of a new file would measure nothing, so it gets data, as in fio.
fn lay_out(file: &mut File, size: u64) -> io::Result<()> {
    let mut noise = vec![0; MAX_BUF];
    for offset in (0..size).step_by(MAX_BUF) {
        fastrand::fill(&mut noise);
        file.write_all(&noise[..(size - offset).min(MAX_BUF as u64) as usize])?;
    }
    file.sync_all()
}

fn free_space(path: &Path) -> io::Result<u64> {
    let usage = rustix::fs::statvfs(path)?;
    Ok(usage.f_bavail.saturating_mul(usage.f_frsize))
}

/// Whether a write of `len` bytes is likely to have failed for lack of space. Drivers do not say.
pub(super) fn is_full(path: &Path, len: u32) -> bool {
    path.is_file() && free_space(path).is_ok_and(|free| free < MIB + u64::from(len))
}

pub(super) fn drop_from_cache(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::fadvise(File::open(path)?, 0, None, Advice::DontNeed)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filling_takes_nearly_all_that_a_quota_allows() {
        let within = |quota| move |len| if len <= quota { Ok(()) } else { Err(Errno::DQUOT) };
        assert_eq!(reserve(64 * MIB, within(64 * MIB)).unwrap(), 64 * MIB);
        assert!((62 * MIB..=63 * MIB).contains(&reserve(64 * MIB, within(63 * MIB)).unwrap()));
        assert!((60 * MIB..=64 * MIB).contains(&reserve(1 << 50, within(64 * MIB)).unwrap()));
        assert_eq!(reserve(MIB, within(0)).unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
