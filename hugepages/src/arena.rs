//! One large mapping, so that a device needs one IOMMU entry and io_uring one registration.

use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use memmap2::{Advice, MmapOptions, MmapRaw};

use crate::PAGE;
use crate::block::BlockTable;
use crate::io_addresses::IoAddresses;

const HUGE_PAGE: usize = 2 << 20;

/// The kind of pages behind an arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Hugetlb,
    TransparentHuge,
    Small,
}

impl std::fmt::Display for Backing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Hugetlb => "hugetlb pages",
            Self::TransparentHuge => "transparent huge pages",
            Self::Small => "4 KiB pages",
        })
    }
}

/// Memory that starts as zeros, and is contiguous both for the CPU and for devices.
pub struct Arena {
    map: ManuallyDrop<MmapRaw>,
    /// Bytes skipped at the start of `map` to reach a huge-page boundary.
    skipped: usize,
    size: usize,
    io_address: u64,
    backing: Backing,
    tables: Mutex<Vec<Arc<BlockTable>>>,
}

impl Arena {
    /// Maps at least `size` bytes on the largest pages that the system offers.
    pub fn new(size: usize) -> io::Result<Arc<Self>> {
        let size = size.next_multiple_of(HUGE_PAGE);
        if let Ok(map) = MmapOptions::new().len(size).huge(Some(21)).map_anon() {
            return Ok(Self::wrap(map.into(), 0, size, Backing::Hugetlb));
        }
        let map = MmapOptions::new().len(size + HUGE_PAGE).map_anon()?;
        let enabled = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
            .is_ok_and(|modes| !modes.contains("[never]"));
        let backing = if enabled && map.advise(Advice::HugePage).is_ok() {
            Backing::TransparentHuge
        } else {
            Backing::Small
        };
        let skipped = map.as_ptr().align_offset(HUGE_PAGE);
        Ok(Self::wrap(map.into(), skipped, size, backing))
    }

    /// Maps ordinary pages, which cost nothing until they are touched.
    pub fn with_small_pages(size: usize) -> io::Result<Arc<Self>> {
        let size = size.next_multiple_of(PAGE);
        let map = MmapOptions::new().len(size).map_anon()?;
        Ok(Self::wrap(map.into(), 0, size, Backing::Small))
    }

    fn wrap(map: MmapRaw, skipped: usize, size: usize, backing: Backing) -> Arc<Self> {
        let span = size.max(1).next_multiple_of(HUGE_PAGE) as u64;
        Arc::new(Self {
            map: ManuallyDrop::new(map),
            skipped,
            size,
            io_address: IoAddresses::of_process().take(span),
            backing,
            tables: Mutex::default(),
        })
    }

    /// Gives the next `size` bytes to a new table, or `None` if fewer are left.
    pub(crate) fn reserve(&self, size: usize) -> Option<Arc<BlockTable>> {
        let mut tables = self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        let start: usize = tables.iter().map(|table| table.pages() * PAGE).sum();
        let pages = size / PAGE;
        if pages * PAGE > self.size - start {
            return None;
        }
        let base = self.base().wrapping_add(start);
        // SAFETY: the range lies inside the mapping and belongs to no other table. `drop` keeps
        // the mapping and the table for as long as a buffer is out.
        let table =
            Arc::new(unsafe { BlockTable::new(base, self.io_address + start as u64, pages) });
        tables.push(table.clone());
        Some(table)
    }

    /// Makes all of it free for new pools, which spares them the page faults of a new mapping. The
    /// bytes stay as they are. `None` if a pool, a buffer or another reference is still in use.
    pub fn recycle(mut self: Arc<Self>) -> Option<Arc<Self>> {
        let tables = Arc::get_mut(&mut self)?.tables.get_mut();
        let tables = tables.unwrap_or_else(PoisonError::into_inner);
        tables.retain(|table| !table.all_returned());
        tables.is_empty().then_some(self)
    }

    /// Asks that these bytes lie on a NUMA node, as far as it has room. It must come before their
    /// first use. A huge page belongs to the range that its first byte is in.
    pub fn prefer_node(&self, bytes: Range<usize>, node: usize) -> io::Result<()> {
        const MPOL_PREFERRED: libc::c_ulong = 1;
        const WORD: usize = libc::c_ulong::BITS as usize;
        let [start, end] =
            [bytes.start, bytes.end].map(|at| at.next_multiple_of(HUGE_PAGE).min(self.size));
        // The kernel ignores the last bit of the mask, so there is a word to spare.
        let mut nodes: Vec<libc::c_ulong> = vec![0; node / WORD + 2];
        nodes[node / WORD] = 1 << (node % WORD);
        let (address, len) = (self.base().wrapping_add(start), end.saturating_sub(start));
        // SAFETY: the range lies in the mapping, whose content stays as it is, and the kernel reads
        // no more of the mask than it has.
        let status = unsafe {
            libc::syscall(
                libc::SYS_mbind,
                address,
                len,
                MPOL_PREFERRED,
                nodes.as_ptr(),
                nodes.len() * WORD,
                0,
            )
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    pub fn base(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.skipped)
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Where a driver must map [`Self::base`] for its device. No two arenas that exist at the
    /// same time overlap, so a driver keeps an arena for as long as it has it mapped.
    pub fn io_address(&self) -> u64 {
        self.io_address
    }

    pub fn backing(&self) -> Backing {
        self.backing
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let tables = self.tables.get_mut().unwrap_or_else(PoisonError::into_inner);
        if tables.iter().all(|table| table.all_returned()) {
            // SAFETY: every pool is gone and every buffer is back, so nothing points into the map.
            unsafe { ManuallyDrop::drop(&mut self.map) };
            IoAddresses::of_process().give_back(self.io_address);
        } else {
            // A hung drive may still write to a buffer, so leaking is the only safe choice.
            std::mem::forget(std::mem::take(tables));
        }
    }
}
