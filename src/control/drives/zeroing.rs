//! Trying a drive's zeroing before it is trusted.
//!
//! A region's parity is right at its first write only because every member was zeroed there. Some
//! firmware reports success for a Write Zeroes that leaves the old bytes, and then unwritten blocks
//! would show old data, and a rebuild would compute wrong data from them.

use drivers::{IoError, Op};

use super::slot::DriveSlot;
use super::table::Drives;
use crate::format::label::{self, COPY_BYTES};
use crate::raid::ports::PortId;

/// Fills an unused range, zeroes it and reads it back. Unless that gives zeros, the driver writes
/// its zeros as data from now on. The drive must be Ballast's to write.
pub(super) async fn try_out(
    drives: &Drives,
    slot: &DriveSlot,
    port: PortId,
) -> Result<(), IoError> {
    let Some(drive) = slot.drive.borrow().clone().filter(|drive| drive.offloads_zeroing()) else {
        return Ok(());
    };
    let offset = label::zeroing_scratch(slot.size());
    drives.io.write(port, offset, &vec![0x5a; COPY_BYTES as usize], false).await?;
    drives.io.flush(port).await?;
    drives.io.range(port, Op::Zero, offset, COPY_BYTES as u32).await?;
    match drives.io.read(port, offset, COPY_BYTES).await {
        Ok(found) if found.iter().all(|&byte| byte == 0) => {}
        Ok(_) | Err(IoError::Media) => drive.distrust_zeroing(),
        Err(error) => return Err(error),
    }
    Ok(())
}
