//! The real driver on the model, and blocking ways to use it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hugepages::{Arena, PAGE, Pool};

use super::model::Model;
use crate::vfio::VfioDrive;
use crate::vfio::controller::Wishes;
use crate::{Command, Completion, Drive, DriveError, IoError, Queue};

const MEMORY: usize = 8 << 20;

pub struct Rig {
    pub queue: Box<dyn Queue>,
    pub drive: Arc<dyn Drive>,
    pub pool: Pool,
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}

pub fn finish(queue: &mut dyn Queue, count: usize) -> Vec<Completion> {
    let mut done = Vec::new();
    queue.kick();
    wait_until("the commands end", || {
        queue.poll(0, &mut done);
        done.len() >= count
    });
    assert_eq!(done.len(), count);
    done
}

impl Rig {
    pub fn new(model: &Model) -> Self {
        Self::open(model, None, &[]).unwrap()
    }

    pub fn open(model: &Model, nsid: Option<u32>, quirks: &[&str]) -> Result<Self, DriveError> {
        let arena = Arena::with_small_pages(MEMORY).unwrap();
        let quirks = quirks.iter().map(|quirk| quirk.parse().unwrap()).collect();
        let wishes = Wishes { nsid, queues: 3, quirks };
        let drive = Arc::new(VfioDrive::open_in(Box::new(model.clone()), "model", wishes, &arena)?);
        Ok(Self { queue: drive.open_queue()?, drive, pool: arena.pool(MEMORY).unwrap() })
    }

    /// Starts a write of `byte` to a page, tagged with the page's number.
    pub fn start_write(&mut self, page: u64, byte: u8) {
        let mut buf = self.pool.alloc(PAGE).unwrap();
        buf.fill(byte);
        self.queue.submit(Command::write(page * PAGE as u64, buf, false).tagged(page), 0);
        self.queue.kick();
    }

    pub fn results(&mut self, count: usize) -> Vec<Result<(), IoError>> {
        finish(&mut *self.queue, count).iter().map(|completion| completion.result).collect()
    }

    pub fn run(&mut self, command: Command) -> Result<(), IoError> {
        self.queue.submit(command, 0);
        self.results(1)[0]
    }

    pub fn write(&mut self, page: u64, byte: u8) -> Result<(), IoError> {
        self.start_write(page, byte);
        self.results(1)[0]
    }

    /// The byte that fills a page.
    pub fn read(&mut self, page: u64) -> Result<u8, IoError> {
        self.queue.submit(Command::read(page * PAGE as u64, self.pool.alloc(PAGE).unwrap()), 0);
        let Completion { result, buf, .. } = finish(&mut *self.queue, 1).remove(0);
        let buf = result.map(|()| buf.unwrap())?;
        assert!(buf.iter().all(|&byte| byte == buf[0]));
        Ok(buf[0])
    }

    pub fn reset(&mut self) {
        self.drive.reset().unwrap();
        self.queue = self.drive.open_queue().unwrap();
    }

    /// Waits until the drive has failed, and returns why.
    pub fn failure(&self) -> String {
        wait_until("the drive fails", || self.drive.check().is_err());
        self.drive.check().unwrap_err().0
    }
}
