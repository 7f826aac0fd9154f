//! The queue against a controller played by the test, for faults that QEMU's will not commit.

use hugepages::{Arena, PAGE, Pool};
use memmap2::MmapMut;

use super::*;
use crate::vfio::doorbells::Doorbells;
use crate::vfio::memory::ControlMemory;

const RING: u16 = 4;

struct Bench {
    queue: NvmeQueue,
    pool: Pool,
    tail_doorbell: *const u32,
    fetched: u16,
    answered: u16,
}

impl Bench {
    fn new() -> Self {
        let data = Arena::with_small_pages(64 * PAGE).unwrap();
        let bar = MmapMut::map_anon(2 * PAGE).unwrap();
        // With a stride of 16, queue 1 has the third and fourth doorbell.
        let tail_doorbell = bar[PAGE + 2 * 16..].as_ptr().cast();
        let doorbells = Arc::new(Doorbells::new(bar.into(), 16));
        let rings = Rings::new(1, RING, &ControlMemory::new(&data, 1).unwrap(), &doorbells);
        let namespace = Namespace {
            id: 1,
            size: 1 << 20,
            sector_shift: 9,
            max_transfer: 2 * PAGE as u32,
            ..Namespace::default()
        };
        let queue = NvmeQueue::new(rings, namespace, Link::new().unwrap().0, Arc::default());
        Self { queue, pool: data.pool(64 * PAGE).unwrap(), tail_doorbell, fetched: 0, answered: 0 }
    }

    fn write(&mut self, pages: usize) {
        let command = Command::write(0, self.pool.alloc(pages * PAGE).unwrap(), true);
        self.queue.submit(command, 0);
        self.queue.kick();
    }

    /// The commands that the doorbell has announced since the last call.
    fn fetch(&mut self) -> Vec<Sqe> {
        // SAFETY: the queue keeps the mapping alive.
        let tail = unsafe { self.tail_doorbell.read_volatile() } as u16;
        let mut commands = Vec::new();
        while self.fetched != tail {
            commands.push(self.queue.rings.memory.read(Place::submission(1, self.fetched)));
            self.fetched = (self.fetched + 1) % RING;
        }
        commands
    }

    fn answer(&mut self, cid: u16, status: Status) -> Vec<Result<(), IoError>> {
        let phase = u16::from((self.answered / RING).is_multiple_of(2));
        let status_phase = Status::DO_NOT_RETRY | status.0 << 1 | phase;
        let cqe = Cqe { cid, sq_id: 1, status_phase, ..Cqe::default() };
        self.queue.rings.memory.write(Place::completion(1, self.answered % RING), cqe);
        self.answered += 1;
        self.poll()
    }

    fn poll(&mut self) -> Vec<Result<(), IoError>> {
        let mut done = Vec::new();
        self.queue.poll(0, &mut done);
        done.iter().map(|completion| completion.result).collect()
    }
}

#[test]
fn a_long_command_flows_through_a_short_ring_and_keeps_its_parts_error() {
    let mut bench = Bench::new();
    bench.write(16);
    let (mut parts, mut results) = (VecDeque::from(bench.fetch()), Vec::new());
    assert_eq!(parts.len(), usize::from(RING) - 1);
    for part in 0..8 {
        assert!(results.is_empty());
        let sqe = parts.pop_front().unwrap();
        assert_eq!((sqe.lba(), sqe.block_count(), sqe.cdw12 & io::FUA), (part * 16, 16, io::FUA));
        let status = if part == 2 { Status::WRITE_FAULT } else { Status::SUCCESS };
        results = bench.answer(sqe.cid, status);
        parts.extend(bench.fetch());
    }
    assert_eq!(results, [Err(IoError::Media)]);
}

#[test]
fn an_unknown_or_repeated_identifier_fails_that_drive_alone_and_only_behind_the_fence() {
    for repeated in [false, true] {
        let (mut bench, mut other) = (Bench::new(), Bench::new());
        bench.write(1);
        let first = bench.fetch()[0].cid;
        assert_eq!(bench.answer(first, Status::SUCCESS), [Ok(())]);
        bench.write(1);
        assert_eq!(bench.answer(if repeated { first } else { 0xffff }, Status::SUCCESS), []);
        assert!(bench.queue.link.check().unwrap_err().to_string().contains("unknown or finished"));
        assert_eq!(bench.poll(), []);
        bench.queue.link.raise_fence();
        assert_eq!(bench.poll(), [Err(IoError::Gone)]);

        other.write(1);
        let cid = other.fetch()[0].cid;
        assert_eq!(other.answer(cid, Status::SUCCESS), [Ok(())]);
    }
}

#[test]
fn a_dropped_queue_keeps_running_buffers_until_the_fence() {
    let mut bench = Bench::new();
    bench.write(4);
    let Bench { queue, mut pool, .. } = bench;
    let link = queue.link.clone();
    drop(queue);
    assert_eq!(pool.free_bytes(), 60 * PAGE);
    link.raise_fence();
    assert_eq!(pool.free_bytes(), 64 * PAGE);
}

#[test]
fn zeros_are_written_where_the_drive_has_no_write_zeroes() {
    let mut bench = Bench::new();
    bench.queue.submit(Command::range(Op::Zero, 512, 2 * PAGE as u32), 0);
    bench.queue.kick();
    let sqe = bench.fetch()[0];
    assert_eq!((sqe.opcode, sqe.lba(), sqe.block_count()), (io::WRITE, 1, 16));
    assert_eq!(sqe.dptr, bench.queue.rings.memory.zero_prps(2 * PAGE as u32));
}

#[test]
fn a_buffer_from_another_arena_never_reaches_the_drive() {
    let (mut bench, mut other) = (Bench::new(), Bench::new());
    bench.queue.submit(Command::read(0, other.pool.alloc(PAGE).unwrap()), 0);
    bench.queue.kick();
    assert_eq!((bench.fetch(), bench.poll()), (vec![], vec![Err(IoError::Failed)]));
}
