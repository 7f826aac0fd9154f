//! A host that does one I/O at a time, on blocks whose content names their place and version.

use std::ops::Range;
use std::time::{Duration, Instant};

use drivers::{Command, Completion, Drive, DriveError, Queue, TcpDrive, TcpOptions, TcpUri};
use hugepages::{Arena, Pool};

use crate::harness::{PATIENCE, Rig};

pub const BLOCK: u64 = 4096;
/// Blocks in one MiB.
pub const MIB: u64 = 256;
const MOST_AT_ONCE: u64 = 64;

/// Version 0 is what an unwritten block holds.
pub fn content(block: u64, version: u64) -> Vec<u8> {
    let mut bytes = vec![0; BLOCK as usize];
    if version > 0 {
        fastrand::Rng::with_seed(block << 32 | version).fill(&mut bytes);
    }
    bytes
}

pub struct Host {
    queue: Box<dyn Queue>,
    pub drive: TcpDrive,
    pool: Pool,
    epoch: Instant,
}

impl Host {
    pub fn of(rig: &Rig, volume: &str) -> Self {
        Self::connect(&rig.uri(volume)).unwrap()
    }

    pub fn connect(uri: &TcpUri) -> Result<Self, DriveError> {
        let drive = TcpDrive::connect(uri, TcpOptions::default())?;
        let pool = Arena::new(4 << 20).unwrap().pool(4 << 20).unwrap();
        Ok(Self { queue: drive.open_queue()?, drive, pool, epoch: Instant::now() })
    }

    fn start(&mut self, command: Command) {
        self.queue.submit(command, self.epoch.elapsed().as_nanos() as u64);
        self.queue.kick();
    }

    /// Waits for the I/O that was started.
    pub fn finish(&mut self) -> Completion {
        let (started, mut done) = (Instant::now(), Vec::new());
        loop {
            self.queue.kick();
            self.queue.poll(self.epoch.elapsed().as_nanos() as u64, &mut done);
            if let Some(completion) = done.pop() {
                return completion;
            }
            assert!(started.elapsed() < PATIENCE, "an I/O never ended");
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// Sends what the socket takes, and says how many I/Os have ended. None may have failed.
    pub fn take_ended(&mut self) -> usize {
        let mut done = Vec::new();
        self.queue.kick();
        self.queue.poll(self.epoch.elapsed().as_nanos() as u64, &mut done);
        assert!(done.iter().all(|completion| completion.result.is_ok()));
        done.len()
    }

    /// With FUA.
    pub fn start_write(&mut self, blocks: Range<u64>, version: u64) {
        let offset = blocks.start * BLOCK;
        let data: Vec<u8> = blocks.flat_map(|block| content(block, version)).collect();
        let mut buf = self.pool.alloc(data.len()).unwrap();
        buf.copy_from_slice(&data);
        self.start(Command::write(offset, buf, true));
    }

    pub fn start_read(&mut self, blocks: Range<u64>) {
        let buf = self.pool.alloc(((blocks.end - blocks.start) * BLOCK) as usize).unwrap();
        self.start(Command::read(blocks.start * BLOCK, buf));
    }

    /// Whether it was acknowledged.
    pub fn write(&mut self, blocks: Range<u64>, version: u64) -> bool {
        self.start_write(blocks, version);
        self.finish().result.is_ok()
    }

    pub fn fill(&mut self, blocks: Range<u64>, version: u64) {
        pieces(blocks).for_each(|piece| assert!(self.write(piece, version)));
    }

    /// Every block must hold one of the versions that `allowed` gives for it.
    pub fn check_with(&mut self, blocks: Range<u64>, allowed: impl Fn(u64) -> [u64; 2]) {
        for piece in pieces(blocks) {
            self.start_read(piece.clone());
            let done = self.finish();
            assert_eq!(done.result, Ok(()), "reading {piece:?}");
            for (block, found) in piece.zip(done.buf.unwrap().chunks(BLOCK as usize)) {
                let right = allowed(block).iter().any(|&version| content(block, version) == found);
                assert!(right, "block {block} holds none of the versions {:?}", allowed(block));
            }
        }
    }

    pub fn check(&mut self, blocks: Range<u64>, version: u64) {
        self.check_with(blocks, |_| [version; 2]);
    }
}

fn pieces(blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = blocks.end;
    blocks.step_by(MOST_AT_ONCE as usize).map(move |start| start..end.min(start + MOST_AT_ONCE))
}
