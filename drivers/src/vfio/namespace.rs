//! What Identify says about the namespace in use, in the terms that queues need.

use hugepages::MAX_BUF;

use super::error::PcieError;
use crate::nvme::identify::{self, ONCS_DATASET_MANAGEMENT, ONCS_WRITE_ZEROES};

/// In DLFEAT: Write Zeroes may deallocate, and deallocated blocks read as zeros.
const ZEROES_DEALLOCATE: u8 = 0b1001;

#[derive(Clone, Copy, Default)]
pub(super) struct Namespace {
    pub id: u32,
    pub size: u64,
    pub sector_shift: u32,
    /// In bytes. It also bounds Write Zeroes, whose own limit old controllers do not report.
    pub max_transfer: u32,
    pub has_cache: bool,
    pub has_write_zeroes: bool,
    pub zeroes_deallocate: bool,
    pub has_deallocate: bool,
}

impl Namespace {
    pub fn new(
        id: u32,
        controller: &identify::Controller,
        namespace: &identify::Namespace,
    ) -> Result<Self, PcieError> {
        let format = namespace.format();
        if namespace.nsze == 0 {
            return Err(PcieError::NoNamespace);
        }
        if !matches!(format.lbads, 9 | 12) || format.ms != 0 {
            return Err(PcieError::BlockFormat { id, shift: format.lbads, metadata: format.ms });
        }
        let size = namespace.nsze.checked_mul(1 << format.lbads);
        Ok(Self {
            id,
            size: size.ok_or(PcieError::ImpossibleSize)?,
            sector_shift: format.lbads.into(),
            max_transfer: match controller.mdts {
                mdts @ 1..8 => 4096 << mdts,
                _ => MAX_BUF as u32,
            },
            has_cache: controller.vwc & 1 != 0,
            has_write_zeroes: controller.oncs & ONCS_WRITE_ZEROES != 0,
            zeroes_deallocate: namespace.dlfeat & 0xf == ZEROES_DEALLOCATE,
            has_deallocate: controller.oncs & ONCS_DATASET_MANAGEMENT != 0,
        })
    }

    #[inline]
    pub fn sector(&self) -> u32 {
        1 << self.sector_shift
    }
}
