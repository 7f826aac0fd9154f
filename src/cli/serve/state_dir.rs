//! One process at a time owns a state folder.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use crate::api::{CallError, ErrorKind};
use crate::cli::failed;

/// Makes the folder if need be. The claim ends with the returned file, or with the process.
pub fn claim(state_dir: &Path) -> Result<File, CallError> {
    let shown = state_dir.display();
    let unusable = failed(format!("cannot use {shown} as state_dir"));
    DirBuilder::new().recursive(true).mode(0o700).create(state_dir).map_err(&unusable)?;
    let lock = File::create(state_dir.join("lock")).map_err(&unusable)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
        Err(TryLockError::WouldBlock) => Err(ErrorKind::Refused.because(format!(
            "another ballast is already running on {shown}; stop it, or use another state_dir"
        ))),
    }
}
