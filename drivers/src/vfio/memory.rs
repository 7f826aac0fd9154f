//! The memory that only the driver and the controller see: rings, PRP lists and admin data.

use std::io;
use std::sync::Arc;

use hugepages::{Arena, MAX_BUF, PAGE};
use zerocopy::{FromBytes, IntoBytes};

use crate::nvme::{Cqe, DsmRange, Sqe};

/// The most entries of a ring.
pub(super) const ENTRIES: usize = 512;

/// Room for queues that are opened beyond the announced number.
const SPARE_QUEUES: usize = 4;

const LIST_ENTRIES: usize = PAGE / size_of::<u64>();
const LIST_STEP: usize = MAX_BUF / PAGE;
const _: () = assert!(2 * LIST_STEP <= LIST_ENTRIES);

const ADMIN_DATA: usize = 0;
const ZEROS: usize = PAGE;
const ZEROS_LIST: usize = 2 * PAGE;
const QUEUES: usize = 3 * PAGE;
const COMPLETIONS: usize = ENTRIES * size_of::<Sqe>();
const RANGES: usize = COMPLETIONS + ENTRIES * size_of::<Cqe>();
const QUEUE_BYTES: usize = RANGES + ENTRIES * size_of::<DsmRange>();

/// A byte offset into [`ControlMemory`].
#[derive(Clone, Copy)]
pub(super) struct Place(usize);

impl Place {
    pub const ADMIN_DATA: Self = Self(ADMIN_DATA);

    fn in_queue(queue: u16, offset: usize) -> Self {
        Self(QUEUES + usize::from(queue) * QUEUE_BYTES + offset)
    }

    pub fn submission(queue: u16, index: u16) -> Self {
        Self::in_queue(queue, usize::from(index) * size_of::<Sqe>())
    }

    pub fn completion(queue: u16, index: u16) -> Self {
        Self::in_queue(queue, COMPLETIONS + usize::from(index) * size_of::<Cqe>())
    }

    pub fn range(queue: u16, index: u16) -> Self {
        Self::in_queue(queue, RANGES + usize::from(index) * size_of::<DsmRange>())
    }

    pub fn after(self, bytes: usize) -> Self {
        Self(self.0 + bytes)
    }
}

/// The data arena is contiguous for the device, so every PRP list that it can need is written once,
/// ahead of time. List `n` names 512 pages from page `256 * n` on, and so holds the pages of any
/// buffer that starts among the first 256, with no chaining and no work per command.
pub(super) struct ControlMemory {
    pub own: Arc<Arena>,
    pub data: Arc<Arena>,
    /// How many I/O queues there is room for.
    pub queues: usize,
    lists: usize,
}

impl ControlMemory {
    pub fn new(data: &Arc<Arena>, queues: usize) -> io::Result<Arc<Self>> {
        let queues = queues + SPARE_QUEUES;
        let lists = QUEUES + (1 + queues) * QUEUE_BYTES;
        let list_count = data.size().div_ceil(MAX_BUF);
        let own = Arena::with_small_pages(lists + list_count * PAGE)?;
        let memory = Self { own, data: data.clone(), queues, lists };
        for entry in 0..LIST_ENTRIES {
            let at = entry * size_of::<u64>();
            memory.write(Place(ZEROS_LIST + at), memory.io_address(Place(ZEROS)));
            for list in 0..list_count {
                let page = data.io_address() + ((list * LIST_STEP + entry) * PAGE) as u64;
                memory.write(Place(lists + list * PAGE + at), page);
            }
        }
        Ok(Arc::new(memory))
    }

    #[inline]
    pub fn io_address(&self, place: Place) -> u64 {
        self.own.io_address() + place.0 as u64
    }

    #[inline]
    fn pointer<T>(&self, place: Place) -> *mut T {
        let pointer = self.own.base().wrapping_add(place.0).cast::<T>();
        assert!(place.0 + size_of::<T>() <= self.own.size() && pointer.is_aligned());
        pointer
    }

    #[inline]
    pub fn read<T: FromBytes>(&self, place: Place) -> T {
        // SAFETY: the place is aligned and in bounds, and any bytes make a `T`. No reference to
        // this memory is ever made, and each place is used by one thread at a time.
        unsafe { self.pointer::<T>(place).read_volatile() }
    }

    #[inline]
    pub fn write<T: IntoBytes>(&self, place: Place, value: T) {
        // SAFETY: as for `read`.
        unsafe { self.pointer::<T>(place).write_volatile(value) }
    }

    /// Whether a device can be pointed at these bytes.
    #[inline]
    pub fn reaches(&self, address: u64, len: u32) -> bool {
        let offset = address.wrapping_sub(self.data.io_address());
        offset.saturating_add(len.into()) <= self.data.size() as u64 && address.is_multiple_of(4)
    }

    /// The PRP entries for up to [`MAX_BUF`] bytes that it [`Self::reaches`].
    #[inline]
    pub fn prps(&self, address: u64, len: u32) -> [u64; 2] {
        let start = (address - self.data.io_address()) as usize;
        let second = start / PAGE + 1;
        match (start % PAGE + len as usize).div_ceil(PAGE) {
            1 => [address, 0],
            2 => [address, self.data.io_address() + (second * PAGE) as u64],
            _ => {
                let entry = second / LIST_STEP * PAGE + second % LIST_STEP * size_of::<u64>();
                [address, self.io_address(Place(self.lists + entry))]
            }
        }
    }

    /// The PRP entries for up to [`MAX_BUF`] zeros.
    pub fn zero_prps(&self, len: u32) -> [u64; 2] {
        let zeros = self.io_address(Place(ZEROS));
        match (len as usize).div_ceil(PAGE) {
            1 => [zeros, 0],
            2 => [zeros, zeros],
            _ => [zeros, self.io_address(Place(ZEROS_LIST))],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_list_names_the_pages_of_its_buffer_within_one_page() {
        let data = Arena::with_small_pages(3 * MAX_BUF).unwrap();
        let memory = ControlMemory::new(&data, 1).unwrap();
        for start in (0..2 * MAX_BUF as u64).step_by(3584) {
            let address = data.io_address() + start;
            let [first, list] = memory.prps(address, MAX_BUF as u32);
            assert_eq!(first, address);
            let list = (list - memory.own.io_address()) as usize;
            let pages = (address..address + MAX_BUF as u64).step_by(512).skip(1);
            for (index, page) in pages.filter(|at| at % PAGE as u64 == 0).enumerate() {
                assert_eq!((list + 8 * index) / PAGE, list / PAGE);
                assert_eq!(memory.read::<u64>(Place(list + 8 * index)), page);
            }
        }
    }
}
