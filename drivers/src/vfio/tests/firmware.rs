//! What the model controller does with commands, and the ways in which it can be told to misbehave.

use std::collections::BTreeMap;
use std::sync::Arc;

use hugepages::{Arena, PAGE};
use zerocopy::IntoBytes;

use crate::host::notice;
use crate::nvme::{DsmRange, Sqe, Status, admin, feature, identify, io, log, padded};

pub const SIZE: usize = 16 << 20;
const SECTOR: usize = 512;

/// Gives the status field for an I/O command, without the phase, or nothing to let it run.
pub type Refusal = Box<dyn FnMut(&Sqe) -> Option<u16> + Send>;

/// The status field for a failure that a retry would not cure.
pub fn final_status(status: Status) -> u16 {
    status.0 << 1 | Status::DO_NOT_RETRY
}

pub struct Namespace {
    pub nguid: u8,
    pub data: Vec<u8>,
    pub writes: usize,
}

impl Namespace {
    pub fn new(nguid: u8) -> Self {
        Self { nguid, data: vec![0; SIZE], writes: 0 }
    }
}

/// The memory that the controller may reach. It panics at any other address, as an IOMMU faults.
#[derive(Default)]
pub struct Dma(pub Vec<Arc<Arena>>);

impl Dma {
    fn pointer(&self, address: u64, len: usize) -> *mut u8 {
        let within = |arena: &Arc<Arena>| {
            let offset = address.checked_sub(arena.io_address())? as usize;
            (offset + len <= arena.size()).then(|| arena.base().wrapping_add(offset))
        };
        self.0.iter().find_map(within).expect("the address is mapped")
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) {
        // SAFETY: the range is mapped, and the driver leaves it alone while the controller has it.
        unsafe { self.pointer(address, bytes.len()).copy_to(bytes.as_mut_ptr(), bytes.len()) }
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        // SAFETY: as for `read`.
        unsafe { self.pointer(address, bytes.len()).copy_from(bytes.as_ptr(), bytes.len()) }
    }

    /// The address and length of each piece of a command's `len` bytes, from its PRP entries.
    fn pieces(&self, [first, second]: [u64; 2], len: usize) -> Vec<(u64, usize)> {
        let head = len.min(PAGE - first as usize % PAGE);
        let mut pages = vec![second; (len - head).div_ceil(PAGE)];
        if pages.len() > 1 {
            assert!(second as usize % PAGE + 8 * pages.len() <= PAGE, "the list needs no chain");
            self.read(second, pages.as_mut_bytes());
        }
        assert!(pages.iter().all(|page| page.is_multiple_of(PAGE as u64)));
        let rest = pages
            .into_iter()
            .zip((head..).step_by(PAGE))
            .map(|(page, at)| (page, PAGE.min(len - at)));
        [(first, head)].into_iter().chain(rest).collect()
    }

    fn send(&self, sqe: &Sqe, mut data: &[u8]) {
        for (address, len) in self.pieces(sqe.dptr, data.len()) {
            self.write(address, data.split_off(..len).unwrap());
        }
    }

    fn fetch(&self, sqe: &Sqe, mut data: &mut [u8]) {
        for (address, len) in self.pieces(sqe.dptr, data.len()) {
            self.read(address, data.split_off_mut(..len).unwrap());
        }
    }
}

pub struct Firmware {
    pub namespaces: BTreeMap<u32, Namespace>,
    pub queues: u32,
    pub retry_delay: u16,
    pub refusal: Option<Refusal>,
    /// Write Zeroes succeeds, and does nothing.
    pub lies_about_zeroing: bool,
    /// Addresses wrap round after so many bytes, as on a counterfeit drive.
    pub real_size: usize,
    /// Every command that it has fetched, with the number of its queue.
    pub seen: Vec<(u16, Sqe)>,
    /// The log of changed namespaces, and whether a notice of it is due.
    pub changed: Vec<u32>,
    pub notice_due: bool,
    pub notices_enabled: bool,
}

impl Default for Firmware {
    fn default() -> Self {
        Self {
            namespaces: [(1, Namespace::new(1))].into(),
            queues: 8,
            retry_delay: 0,
            refusal: None,
            lies_about_zeroing: false,
            real_size: SIZE,
            seen: Vec::new(),
            changed: Vec::new(),
            notice_due: false,
            notices_enabled: false,
        }
    }
}

impl Firmware {
    /// As a controller does, it gives no second notice until the log has been read.
    pub fn announce_change(&mut self, nsid: u32) {
        self.notice_due |= self.changed.is_empty();
        self.changed.push(nsid);
    }

    /// The I/O commands with this opcode that it has fetched.
    pub fn io_seen(&self, opcode: u8) -> Vec<Sqe> {
        let matching = self.seen.iter().filter(|(queue, sqe)| *queue != 0 && sqe.opcode == opcode);
        matching.map(|&(_, sqe)| sqe).collect()
    }

    /// Runs an admin command that has nothing to do with queues, and returns its result.
    pub fn administer(&mut self, sqe: &Sqe, dma: &Dma) -> Result<u32, Status> {
        match (sqe.opcode, sqe.cdw10 as u8) {
            (admin::IDENTIFY, cns) => dma.send(sqe, &self.identify(cns, sqe.nsid)?),
            (admin::SET_FEATURES, feature::NUMBER_OF_QUEUES) => {
                return Ok((self.queues - 1) * 0x1_0001);
            }
            (admin::SET_FEATURES, feature::ASYNC_EVENTS) => {
                self.notices_enabled = sqe.cdw11 & 1 << 8 != 0
            }
            (admin::SET_FEATURES, feature::HOST_BEHAVIOR) => {}
            (admin::GET_LOG_PAGE, log::HEALTH) => dma.send(sqe, log::Health::default().as_bytes()),
            (admin::GET_LOG_PAGE, log::CHANGED_NAMESPACES) => {
                let mut changed = std::mem::take(&mut self.changed);
                changed.resize(size_of::<notice::Changed>() / 4, 0);
                dma.send(sqe, changed.as_bytes());
            }
            _ => return Err(Status::INVALID_OPCODE),
        }
        Ok(0)
    }

    fn identify(&self, cns: u8, nsid: u32) -> Result<Vec<u8>, Status> {
        let mut bytes = match cns {
            identify::CONTROLLER => {
                let controller = identify::Controller {
                    sn: padded("S3RIAL", b' '),
                    mn: padded("Model", b' '),
                    mdts: 5,
                    ver: 0x1_0400,
                    oaes: 1 << 8,
                    crdt: [self.retry_delay, 0, 0],
                    oncs: identify::ONCS_WRITE_ZEROES | identify::ONCS_DATASET_MANAGEMENT,
                    vwc: 1,
                    ..Default::default()
                };
                controller.as_bytes().to_vec()
            }
            identify::NAMESPACE => self.namespaces.get(&nsid).map_or_else(Vec::new, |found| {
                let (nsze, nguid) = ((SIZE / SECTOR) as u64, [found.nguid; 16]);
                let mut namespace =
                    identify::Namespace { nsze, nguid, dlfeat: 9, ..Default::default() };
                namespace.lbaf[0].lbads = SECTOR.ilog2() as u8;
                namespace.as_bytes().to_vec()
            }),
            identify::ACTIVE_NAMESPACES => {
                self.namespaces.keys().flat_map(|id| id.to_le_bytes()).collect()
            }
            identify::NAMESPACE_DESCRIPTORS => Vec::new(),
            _ => return Err(Status::INVALID_FIELD),
        };
        bytes.resize(identify::LEN, 0);
        Ok(bytes)
    }

    /// Runs an I/O command, and returns its status field.
    pub fn execute(&mut self, sqe: &Sqe, dma: &Dma) -> u16 {
        if let Some(status) = self.refusal.as_mut().and_then(|refusal| refusal(sqe)) {
            return status;
        }
        let Some(namespace) = self.namespaces.get_mut(&sqe.nsid) else {
            return final_status(Status::INVALID_NAMESPACE);
        };
        let bytes = |lba: u64, blocks: u32| {
            let start = lba as usize * SECTOR % self.real_size;
            start..start + blocks as usize * SECTOR
        };
        namespace.writes += usize::from(!matches!(sqe.opcode, io::READ | io::FLUSH));
        let range = bytes(sqe.lba() % (SIZE / SECTOR) as u64, sqe.block_count());
        match sqe.opcode {
            io::READ => dma.send(sqe, &namespace.data[range]),
            io::WRITE => dma.fetch(sqe, &mut namespace.data[range]),
            io::WRITE_ZEROES if !self.lies_about_zeroing => namespace.data[range].fill(0),
            io::DATASET_MANAGEMENT => {
                let mut range = DsmRange::default();
                dma.fetch(sqe, range.as_mut_bytes());
                namespace.data[bytes(range.lba, range.blocks)].fill(0);
            }
            _ => {}
        }
        0
    }
}
