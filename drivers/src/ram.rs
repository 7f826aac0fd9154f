//! Drives with no device behind them: RAM, and null, which is RAM that keeps nothing.

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crossbeam_utils::CachePadded;
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use crate::{Command, Completion, Drive, DriveError, DriveInfo, IoError, Nanos, Op, Queue};

const SECTOR: u64 = 512;
const DEPTH: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

pub(crate) struct RamDrive {
    medium: Medium,
    size: u64,
    fences: Mutex<Vec<Weak<Fence>>>,
}

#[derive(Clone)]
enum Medium {
    Ram(Arc<Memory>),
    Null { untouched: bool },
}

impl RamDrive {
    pub(crate) fn new(size: u64) -> Result<Self, DriveError> {
        let memory = Memory::new(size).map_err(|error| {
            DriveError(format!("no memory for a RAM drive of {size} bytes ({error}); ask for less"))
        })?;
        Self::on(Medium::Ram(Arc::new(memory)), size)
    }

    pub(crate) fn null(size: u64, untouched: bool) -> Result<Self, DriveError> {
        Self::on(Medium::Null { untouched }, size)
    }

    fn on(medium: Medium, size: u64) -> Result<Self, DriveError> {
        if size < SECTOR {
            return Err(DriveError(format!("a drive's size is at least {SECTOR} bytes")));
        }
        Ok(Self { medium, size: size - size % SECTOR, fences: Mutex::default() })
    }
}

impl Drive for RamDrive {
    fn info(&self) -> DriveInfo {
        let model = if matches!(self.medium, Medium::Ram(_)) { "RAM" } else { "null" }.into();
        DriveInfo { size: self.size, sector: SECTOR as u32, model, ..DriveInfo::default() }
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        let fence = Arc::new(Fence::default());
        let mut fences = self.fences.lock().unwrap_or_else(PoisonError::into_inner);
        fences.retain(|fence| fence.strong_count() > 0);
        fences.push(Arc::downgrade(&fence));
        let (medium, size) = (self.medium.clone(), self.size);
        Ok(Box::new(RamQueue { medium, size, fence, submitted: Vec::with_capacity(DEPTH) }))
    }

    fn reset(&self) -> Result<(), DriveError> {
        let mut fences = self.fences.lock().unwrap_or_else(PoisonError::into_inner);
        fences.drain(..).filter_map(|fence| fence.upgrade()).for_each(|fence| fence.close());
        Ok(())
    }
}

/// Lets a reset wait out the batch that a queue is copying, and stop all later ones.
#[derive(Default)]
struct Fence(CachePadded<AtomicU8>);

impl Fence {
    const IDLE: u8 = 0;
    const COPYING: u8 = 1;
    const CLOSED: u8 = 2;

    fn leave_idle(&self, state: u8) -> bool {
        self.0.compare_exchange(Self::IDLE, state, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    fn close(&self) {
        while !self.leave_idle(Self::CLOSED) {
            std::thread::yield_now();
        }
    }
}

struct RamQueue {
    medium: Medium,
    size: u64,
    fence: Arc<Fence>,
    submitted: Vec<Command>,
}

impl Queue for RamQueue {
    fn depth(&self) -> usize {
        DEPTH
    }

    fn submit(&mut self, command: Command, _now: Nanos) {
        if let Medium::Ram(memory) = &self.medium {
            memory.prefetch(command.offset);
        }
        self.submitted.push(command);
    }

    fn kick(&mut self) {}

    fn poll(&mut self, _now: Nanos, done: &mut Vec<Completion>) {
        if self.submitted.is_empty() {
            return;
        }
        if !self.fence.leave_idle(Fence::COPYING) {
            return done.extend(self.submitted.drain(..).map(|c| c.complete(Err(IoError::Gone))));
        }
        done.extend(self.submitted.drain(..).map(|mut command| {
            let result = execute(&self.medium, self.size, &mut command);
            command.complete(result)
        }));
        self.fence.0.store(Fence::IDLE, Ordering::Release);
    }
}

#[inline]
fn execute(medium: &Medium, size: u64, command: &mut Command) -> Result<(), IoError> {
    if !command.fits(size, SECTOR as u32) {
        return Err(IoError::Failed);
    }
    let (offset, len) = (command.offset, command.len);
    match (medium, command.op, command.buf.as_deref_mut()) {
        (Medium::Ram(memory), Op::Read, Some(buf)) => memory.read(offset as usize, buf),
        (Medium::Ram(memory), Op::Write, Some(buf)) => memory.write(offset as usize, buf),
        (Medium::Ram(memory), Op::Zero, _) => memory.zero(offset as usize, len as usize),
        (Medium::Ram(memory), Op::Deallocate, _) => {
            memory.release(offset as usize, len as usize);
        }
        (Medium::Null { untouched: false }, Op::Read, Some(buf)) => buf.fill(0),
        _ => {}
    }
    Ok(())
}

/// Bytes that all queues share. As on a real drive, overlapping commands may tear each other.
struct Memory {
    map: MmapRaw,
    /// Bytes skipped at the start of `map` to reach a huge-page boundary.
    skipped: usize,
}

impl Memory {
    fn new(size: u64) -> std::io::Result<Self> {
        let map = MmapOptions::new().len((size as usize).saturating_add(HUGE_PAGE)).map_anon()?;
        // Small pages work too, only more slowly.
        let _ = map.advise(Advice::HugePage);
        Ok(Self { skipped: map.as_ptr().align_offset(HUGE_PAGE), map: map.into() })
    }

    #[inline]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(self.skipped + offset + len <= self.map.len());
        self.map.as_mut_ptr().wrapping_add(self.skipped + offset)
    }

    /// Starts the page walk and the first cache miss while the rest of the batch is submitted.
    #[inline]
    fn prefetch(&self, offset: u64) {
        let _address = self.map.as_ptr().wrapping_add(self.skipped).wrapping_add(offset as usize);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch of any address is harmless.
        unsafe {
            std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T1);
        }
    }

    #[inline]
    fn read(&self, offset: usize, buf: &mut [u8]) {
        // SAFETY: `at` checks the range, and no buffer lies in this mapping.
        unsafe { self.at(offset, buf.len()).copy_to_nonoverlapping(buf.as_mut_ptr(), buf.len()) }
    }

    #[inline]
    fn write(&self, offset: usize, buf: &[u8]) {
        // SAFETY: as for `read`.
        unsafe { self.at(offset, buf.len()).copy_from_nonoverlapping(buf.as_ptr(), buf.len()) }
    }

    fn zero(&self, offset: usize, len: usize) {
        let end = offset + len;
        let released = self.release(offset, len).unwrap_or(end..end);
        for edge in [offset..released.start, released.end..end] {
            // SAFETY: `at` checks the range.
            unsafe { self.at(edge.start, edge.len()).write_bytes(0, edge.len()) }
        }
    }

    /// Gives back the whole huge pages of a range, which then read as zeros.
    fn release(&self, offset: usize, len: usize) -> Option<std::ops::Range<usize>> {
        let whole = offset.next_multiple_of(HUGE_PAGE)..(offset + len) / HUGE_PAGE * HUGE_PAGE;
        if whole.is_empty() {
            return None;
        }
        let start = self.skipped + whole.start;
        // SAFETY: no reference points into the mapping, so its content may change.
        unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, whole.len()) }
            .ok()
            .map(|()| whole)
    }
}
