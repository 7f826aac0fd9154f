//! Controller registers: offsets into BAR 0 on PCIe, and properties on a fabric.

pub const CAP: u32 = 0x00;
pub const VS: u32 = 0x08;
pub const INTMS: u32 = 0x0c;
pub const CC: u32 = 0x14;
pub const CSTS: u32 = 0x1c;
pub const AQA: u32 = 0x24;
pub const ASQ: u32 = 0x28;
pub const ACQ: u32 = 0x30;
pub const DOORBELLS: u32 = 0x1000;

pub const CC_ENABLE: u32 = 1;
pub const CC_SHUTDOWN_NORMAL: u32 = 1 << 14;
pub const CC_SHUTDOWN_MASK: u32 = 3 << 14;
/// 64-byte submission and 16-byte completion entries, with the NVM command set and 4 KiB pages.
pub const CC_ENTRY_SIZES: u32 = 6 << 16 | 4 << 20;

pub const CSTS_READY: u32 = 1;
pub const CSTS_FATAL: u32 = 1 << 1;
pub const CSTS_SHUTDOWN_COMPLETE: u32 = 2 << 2;
pub const CSTS_SHUTDOWN_MASK: u32 = 3 << 2;

/// The value of [`CAP`].
#[derive(Clone, Copy, Debug)]
pub struct Capabilities(pub u64);

impl Capabilities {
    const CONTIGUOUS_QUEUES: u64 = 1 << 16;
    const NVM_COMMAND_SET: u64 = 1 << 37;

    /// Those of a controller with the NVM command set and 4 KiB pages.
    pub const fn new(queue_entries: u16, ready_timeout_ms: u64) -> Self {
        let timeout = (ready_timeout_ms / 500) << 24;
        Self((queue_entries as u64 - 1) | Self::CONTIGUOUS_QUEUES | timeout | Self::NVM_COMMAND_SET)
    }

    pub fn max_queue_entries(self) -> u32 {
        (self.0 & 0xffff) as u32 + 1
    }

    /// The longest that [`CSTS_READY`] may take to follow [`CC_ENABLE`].
    pub fn ready_timeout(self) -> std::time::Duration {
        std::time::Duration::from_millis((self.0 >> 24 & 0xff) * 500)
    }

    /// Bytes from one doorbell to the next.
    pub fn doorbell_stride(self) -> u32 {
        4 << (self.0 >> 32 & 0xf)
    }

    pub fn has_nvm_command_set(self) -> bool {
        self.0 & Self::NVM_COMMAND_SET != 0
    }

    /// In bytes. MDTS counts in these.
    pub fn min_page_size(self) -> u64 {
        4096 << (self.0 >> 48 & 0xf)
    }
}
