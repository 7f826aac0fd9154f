//! A drive with memory and a queue, and blocking ways to use them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hugepages::{Arena, Buf, Pool};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::drivers::{self, Command, Completion, Drive, DriveError, IoError, OpenOptions, Queue};

pub const SIZE: u64 = 8 << 20;
const MEMORY: usize = 32 << 20;
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Rig {
    pub queue: Box<dyn Queue>,
    pub drive: Arc<dyn Drive>,
    pub pool: Pool,
}

pub fn open(uri: &str, size: Option<u64>, queues: usize) -> Result<Rig, DriveError> {
    open_with_quirks(uri, size, queues, &[])
}

pub fn open_with_quirks(
    uri: &str,
    size: Option<u64>,
    queues: usize,
    quirks: &[&str],
) -> Result<Rig, DriveError> {
    let quirks: Vec<_> = quirks.iter().map(|quirk| quirk.parse().unwrap()).collect();
    let arena = Arena::new(MEMORY).unwrap();
    let pool = arena.pool(MEMORY).unwrap();
    let drive =
        drivers::open_with_quirks(&uri.parse()?, &OpenOptions { arena, size, queues }, &quirks)?;
    Ok(Rig { queue: drive.open_queue()?, drive, pool })
}

pub fn named_uri() -> String {
    std::env::var("BALLAST_TEST_DRIVE").expect("BALLAST_TEST_DRIVE names a drive")
}

/// The message with which `uri` is refused.
pub fn refusal(uri: &str, size: Option<u64>, queues: usize) -> String {
    open(uri, size, queues).err().expect("the drive is refused").0
}

impl Rig {
    pub fn new(uri: &str) -> Self {
        open(uri, Some(SIZE), 2).unwrap()
    }

    pub fn named() -> Self {
        Self::new(&named_uri())
    }

    pub fn filled(&mut self, len: usize, byte: u8) -> Buf {
        let mut buf = self.pool.alloc(len).unwrap();
        buf.fill(byte);
        buf
    }

    pub fn run(&mut self, command: Command) -> Completion {
        self.queue.submit(command, 0);
        finish(&mut *self.queue, 1).remove(0)
    }

    pub fn write(&mut self, offset: u64, len: usize, byte: u8) -> Result<(), IoError> {
        let buf = self.filled(len, byte);
        self.run(Command::write(offset, buf, false)).result
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Result<Buf, IoError> {
        let buf = self.filled(len, 0xee);
        let completion = self.run(Command::read(offset, buf));
        completion.result.map(|()| completion.buf.unwrap())
    }

    pub fn holds(&mut self, offset: u64, len: usize, byte: u8) -> bool {
        self.read(offset, len).unwrap().iter().all(|&found| found == byte)
    }

    pub fn reset(&mut self) {
        self.drive.reset().unwrap();
        self.queue = self.drive.open_queue().unwrap();
    }
}

/// Sends what was submitted and waits for `count` completions, asleep where the queue allows.
pub fn finish(queue: &mut dyn Queue, count: usize) -> Vec<Completion> {
    queue.kick();
    let mut done = Vec::new();
    wait_until("the commands end", || {
        queue.poll(0, &mut done);
        if let Some(fd) = queue.wait_fd().filter(|_| done.len() < count) {
            let limit = Timespec::try_from(PATIENCE).unwrap();
            let ready = poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit));
            assert_ne!(ready, Ok(0), "the descriptor never became readable");
        }
        done.len() >= count
    });
    assert_eq!(done.len(), count);
    done
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}
