//! What Identify says about the namespace in use, in the terms that queues need.

use hugepages::MAX_BUF;

use super::error::PcieError;
use crate::host::Offers;
use crate::nvme::identify;
use crate::quirk::Quirks;

#[derive(Clone, Copy, Default)]
pub(super) struct Namespace {
    pub id: u32,
    pub size: u64,
    pub sector_shift: u32,
    /// In bytes. It also bounds Write Zeroes, whose own limit old controllers do not report.
    pub max_transfer: u32,
    pub offers: Offers,
}

impl Namespace {
    pub fn new(
        id: u32,
        controller: &identify::Controller,
        namespace: &identify::Namespace,
        quirks: Quirks,
    ) -> Result<Self, PcieError> {
        let format = namespace.format();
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
            offers: Offers::new(controller, namespace, quirks),
        })
    }

    #[inline]
    pub fn sector(&self) -> u32 {
        1 << self.sector_shift
    }
}
