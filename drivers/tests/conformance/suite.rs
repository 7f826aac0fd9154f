//! The contract of [`Queue`] and [`crate::drivers::Drive`], for any kind of drive.

use hugepages::{MAX_BUF, PAGE};

use crate::drivers::{Command, IoError, Op, Queue};
use crate::rig::{Rig, SIZE, finish, wait_until};

pub fn run(rig: &mut Rig) {
    random_commands_match_a_byte_array(rig);
    a_full_queue_completes_each_command_once(rig);
    bad_ranges_fail_alone(rig);
    shared_bytes_are_written_but_never_read_into(rig);
    a_queue_works_on_another_thread(rig);
    an_aborted_command_still_completes(rig);
    a_reset_ends_the_old_queues(rig);
    a_dropped_queue_gives_its_buffers_back(rig);
}

fn random_commands_match_a_byte_array(rig: &mut Rig) {
    const STRETCH: usize = 2 * MAX_BUF;
    let sector = rig.drive.info().sector as usize;
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = vec![0xa5; SIZE as usize];
    for offset in (0..SIZE).step_by(MAX_BUF) {
        rig.write(offset, MAX_BUF, 0xa5).unwrap();
    }
    for _ in 0..80 {
        // The commands of one round run together, each in a stretch of its own.
        let mut reads = Vec::new();
        for stretch in (0..model.len()).step_by(STRETCH) {
            let most = [PAGE, 3 * PAGE, 20 * PAGE, MAX_BUF][random.usize(..4)];
            let len = sector * random.usize(1..=most / sector);
            let offset = stretch + sector * random.usize(..=(STRETCH - len) / sector);
            let skip = (sector * random.usize(..PAGE / sector)).min(MAX_BUF - len);
            let mut buf = rig.filled(skip + len, 0xee).narrow(skip..skip + len);
            let range = &mut model[offset..offset + len];
            let command = match random.u8(..5) {
                0 | 1 => {
                    random.fill(&mut buf);
                    range.copy_from_slice(&buf);
                    Command::write(offset as u64, buf, random.bool())
                }
                2 => {
                    range.fill(0);
                    let zero = Command::range(Op::Zero, offset as u64, len as u32);
                    Command { fua: random.bool(), ..zero }
                }
                _ => {
                    reads.push(offset as u64);
                    Command::read(offset as u64, buf)
                }
            };
            rig.queue.submit(command.tagged(offset as u64), 0);
        }
        for completion in finish(&mut *rig.queue, model.len() / STRETCH) {
            completion.result.unwrap();
            if let Some(buf) = completion.buf.filter(|_| reads.contains(&completion.tag)) {
                assert!(model[completion.tag as usize..].starts_with(&buf), "{}", completion.tag);
            }
        }
    }
    rig.run(Command::flush()).result.unwrap();
    let hole = MAX_BUF..2 * MAX_BUF;
    rig.run(Command::range(Op::Deallocate, hole.start as u64, MAX_BUF as u32)).result.unwrap();
    for offset in (0..model.len()).step_by(MAX_BUF).filter(|offset| !hole.contains(offset)) {
        assert!(model[offset..].starts_with(&rig.read(offset as u64, MAX_BUF).unwrap()));
    }
    rig.run(Command::range(Op::Zero, 0, SIZE as u32)).result.unwrap();
    assert!((0..SIZE).step_by(MAX_BUF).all(|offset| rig.holds(offset, MAX_BUF, 0)));
}

/// Fills `queue` with writes of `byte` to the first pages, and returns how many.
pub fn flood(rig: &mut Rig, queue: &mut dyn Queue, byte: u8) -> usize {
    let count = queue.depth().min(256);
    for page in 0..count {
        let command = Command::write((page * PAGE) as u64, rig.filled(PAGE, byte), false);
        queue.submit(command.tagged(page as u64), 0);
    }
    queue.kick();
    count
}

fn a_full_queue_completes_each_command_once(rig: &mut Rig) {
    let mut queue = rig.drive.open_queue().unwrap();
    for byte in 1..=5 {
        let count = flood(rig, &mut *queue, byte);
        let done = finish(&mut *queue, count);
        assert!(done.iter().all(|completion| completion.result.is_ok()));
        let mut tags: Vec<u64> = done.iter().map(|completion| completion.tag).collect();
        tags.sort_unstable();
        assert!(tags.into_iter().eq(0..count as u64));
        assert!(rig.holds(0, count * PAGE, byte));
    }
}

fn bad_ranges_fail_alone(rig: &mut Rig) {
    let size = rig.drive.info().size;
    for offset in [size, size - PAGE as u64, 100, u64::MAX - 4095] {
        assert_eq!(rig.write(offset, 2 * PAGE, 1), Err(IoError::Failed), "at {offset}");
    }
    rig.write(size - PAGE as u64, PAGE, 9).unwrap();
    assert!(rig.holds(size - PAGE as u64, PAGE, 9));
    rig.drive.check().unwrap();
}

fn shared_bytes_are_written_but_never_read_into(rig: &mut Rig) {
    let shared = rig.filled(PAGE, 3).freeze();
    rig.run(Command::write(0, shared.clone().into(), false)).result.unwrap();
    assert!(rig.holds(0, PAGE, 3));
    let own = rig.filled(PAGE, 4);
    let written = rig.run(Command::write(0, own, false));
    assert!(written.result.is_ok() && written.buf.unwrap().is_writable());
    assert_eq!(rig.run(Command::read(0, shared.clone().into())).result, Err(IoError::Failed));
    assert_eq!(*shared, [3; PAGE]);
}

fn a_queue_works_on_another_thread(rig: &mut Rig) {
    let (mut queue, buf) = (rig.drive.open_queue().unwrap(), rig.filled(PAGE, 0x42));
    let thread = std::thread::spawn(move || {
        queue.submit(Command::write(0, buf, true), 0);
        finish(&mut *queue, 1)[0].result
    });
    thread.join().unwrap().unwrap();
    assert!(rig.holds(0, PAGE, 0x42));
}

/// Each thread has a queue, and they all use the same tags.
pub fn many_threads_keep_their_own_data(rig: &mut Rig, threads: usize) {
    const PAGES: usize = 100;
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let mut queue = rig.drive.open_queue().unwrap();
            let count = queue.depth().min(PAGES);
            let mut bufs: Vec<_> = (0..count).map(|_| rig.filled(PAGE, 0)).collect();
            scope.spawn(move || {
                for (round, op) in [[Op::Write, Op::Read]; 3].concat().into_iter().enumerate() {
                    let content = |page: u64| [thread as u8, page as u8, round as u8 / 2];
                    for (page, mut buf) in (0..).zip(bufs.drain(..)) {
                        let offset = ((thread * PAGES) as u64 + page) * PAGE as u64;
                        buf[..3].copy_from_slice(&if op == Op::Write {
                            content(page)
                        } else {
                            [0xee; 3]
                        });
                        queue.submit(
                            Command { op, ..Command::write(offset, buf, page % 3 == 0) }
                                .tagged(page),
                            0,
                        );
                    }
                    for completion in finish(&mut *queue, count) {
                        completion.result.unwrap();
                        let buf = completion.buf.unwrap();
                        assert_eq!(buf[..3], content(completion.tag));
                        bufs.push(buf);
                    }
                }
            });
        }
    });
}

fn an_aborted_command_still_completes(rig: &mut Rig) {
    let mut queue = rig.drive.open_queue().unwrap();
    let count = flood(rig, &mut *queue, 6);
    (0..count as u64 + 1).for_each(|tag| queue.abort(tag));
    for completion in finish(&mut *queue, count) {
        assert!(matches!(completion.result, Ok(()) | Err(IoError::Aborted)));
    }
    rig.drive.check().unwrap();
}

fn a_reset_ends_the_old_queues(rig: &mut Rig) {
    rig.write(MAX_BUF as u64, PAGE, 0x77).unwrap();
    rig.run(Command::flush()).result.unwrap();
    let mut old = rig.drive.open_queue().unwrap();
    let count = flood(rig, &mut *old, 7);
    let drive = rig.drive.clone();
    let reset = std::thread::spawn(move || drive.reset());
    for completion in finish(&mut *old, count) {
        assert!(matches!(completion.result, Ok(()) | Err(IoError::Gone | IoError::Aborted)));
    }
    reset.join().unwrap().unwrap();

    assert_eq!(rig.write(0, PAGE, 1), Err(IoError::Gone));
    rig.queue = rig.drive.open_queue().unwrap();
    rig.write(0, count * PAGE, 8).unwrap();
    flood(rig, &mut *old, 9);
    assert!(finish(&mut *old, count).iter().all(|late| late.result == Err(IoError::Gone)));
    assert!(rig.holds(0, count * PAGE, 8));
    assert!(rig.holds(MAX_BUF as u64, PAGE, 0x77));
}

fn a_dropped_queue_gives_its_buffers_back(rig: &mut Rig) {
    let mut queue = rig.drive.open_queue().unwrap();
    flood(rig, &mut *queue, 10);
    drop(queue);
    rig.reset();
    wait_until("every buffer is back", || rig.pool.free_bytes() == rig.pool.size());
}
