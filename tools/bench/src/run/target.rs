//! A drive that jobs share, and the guard that keeps them off other people's data.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use drivers::{
    Command, Drive, DriveInfo, DriveUri, OpenOptions, PROBE_BYTES, Queue, TcpDrive, TcpOptions,
};
use hugepages::{MAX_BUF, Pool};

use super::channel::Channel;
use super::{Clock, lock};
use crate::SECOND;
use crate::job::{Direction, Job};

/// Between its ends, a drive is looked at in this many places.
const SPOT_CHECKS: u64 = 64;
const SPOT: u64 = 64 << 10;

pub(super) struct Target {
    pub(super) name: String,
    pub(super) info: DriveInfo,
    engine: bool,
    /// Known to hold nothing of value.
    blank: bool,
    state: Mutex<State>,
    drive: Arc<dyn Drive>,
}

#[derive(Default)]
struct State {
    resets: u64,
    /// An engine's pollers, which last for the whole run.
    spare: Vec<Box<dyn Queue>>,
}

impl Target {
    fn new(name: String, drive: Arc<dyn Drive>, engine: bool, created: bool) -> Self {
        let info = drive.info();
        Self {
            name,
            blank: created || !info.persistent,
            info,
            engine,
            state: Mutex::default(),
            drive,
        }
    }

    /// A drive of the caller's, whose queues may depend on each other being polled.
    pub(super) fn engine(drive: Arc<dyn Drive>) -> Self {
        Self::new("the volume".into(), drive, true, false)
    }

    pub(super) fn open(
        uri: &DriveUri,
        mut options: OpenOptions,
        jobs: &[&Job],
    ) -> Result<Self, String> {
        let mut created = false;
        if let DriveUri::File(path) = uri {
            created = !path.exists();
            if created && jobs.iter().all(|job| job.verify && !job.changes_data()) {
                return Err(format!("{uri} does not exist, so there is nothing to verify"));
            }
            if created && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
                return Err(format!("{uri} does not exist; check the device's name"));
            }
            options.size = options.size.filter(|_| created);
            let reads = jobs.iter().any(|job| job.directions().contains(&Direction::Read));
            match options.size {
                None if created => {
                    return Err(format!("{uri} does not exist; give a size to create it"));
                }
                Some(size) if reads => {
                    lay_out(path, size).map_err(|error| format!("cannot create {uri}: {error}"))?;
                }
                _ => {}
            }
        }
        let drive = match uri {
            DriveUri::Tcp(tcp) => {
                let unfenced = !jobs.iter().any(|job| job.verify);
                let options =
                    TcpOptions { queues: options.queues, unfenced, ..TcpOptions::default() };
                TcpDrive::connect(tcp, options).map(|drive| Arc::new(drive) as Arc<dyn Drive>)
            }
            _ => drivers::open(uri, &options),
        };
        Ok(Self::new(uri.to_string(), drive.map_err(|error| error.0)?, false, created))
    }

    pub(super) fn is_engine(&self) -> bool {
        self.engine
    }

    /// A queue, and how many resets came before it.
    pub(super) fn queue(&self) -> Result<(Box<dyn Queue>, u64), String> {
        let mut state = lock(&self.state);
        let queue = state.spare.pop().map_or_else(|| self.drive.open_queue(), Ok);
        Ok((queue.map_err(|error| error.0)?, state.resets))
    }

    pub(super) fn give_back(&self, queue: Box<dyn Queue>, epoch: u64) {
        let mut state = lock(&self.state);
        if self.engine && state.resets == epoch {
            state.spare.push(queue);
        }
    }

    /// Resets the drive, unless another job has done so since `epoch`.
    pub(super) fn reset(&self, epoch: u64) -> Result<(), String> {
        let mut state = lock(&self.state);
        if state.resets <= epoch {
            state.spare.clear();
            self.drive.reset().map_err(|error| error.0)?;
            state.resets += 1;
        }
        Ok(())
    }

    /// Fails unless the drive reads as zeros at both ends, at `starts` and at spots in between.
    pub(super) fn refuse_if_used(
        &self,
        starts: &[u64],
        queues: usize,
        pool: &mut Pool,
        clock: &Clock,
    ) -> Result<(), String> {
        if self.blank {
            return Ok(());
        }
        let queues = if self.engine { queues } else { 1 };
        let mut channels =
            (0..queues).map(|_| Channel::open(self)).collect::<Result<Vec<_>, _>>()?;
        let (name, size) = (&self.name, self.info.size);
        let mut read = |offset: u64, len: u64| {
            read(&mut channels, pool, offset, len.min(size - offset), clock).map_err(|why| {
                format!("cannot tell whether {name} holds data ({why}); --force skips the check")
            })
        };
        let ends = PROBE_BYTES as u64;
        let (head, tail) = (read(0, ends)?, read(size.saturating_sub(ends), ends)?);
        let used = |data: &[u8]| data.iter().any(|&byte| byte != 0);
        let mut found = drivers::probe(&head, &tail, size);
        found = found.or((used(&head) || used(&tail)).then_some("data"));
        let spots = (1..SPOT_CHECKS).map(|spot| size / SPOT_CHECKS * spot / SPOT * SPOT);
        for offset in spots.chain(starts.iter().copied()) {
            if found.is_none() && used(&read(offset, SPOT)?) {
                found = Some("data");
            }
        }
        found.map_or(Ok(()), |what| Err(format!("{name} holds {what}; to destroy it, add --force")))
    }
}

/// Reads through the first channel, and keeps them all turning.
fn read(
    channels: &mut [Channel],
    pool: &mut Pool,
    offset: u64,
    len: u64,
    clock: &Clock,
) -> Result<Vec<u8>, String> {
    let buf = pool.alloc(len as usize).ok_or("no buffer")?;
    let start = clock.now();
    channels[0].submit(0, start, |_| Command::read(offset, buf.share()));
    let mut done = Vec::new();
    loop {
        let now = clock.now();
        for channel in channels.iter_mut().rev() {
            channel.exchange(now, &mut done);
        }
        match done.pop() {
            Some(end) => {
                return end.result.map(|()| buf.to_vec()).map_err(|error| error.to_string());
            }
            None if now - start > 30 * SECOND => return Err("it does not answer".into()),
            None => channels[0].rest(now - start, SECOND / 1000),
        }
    }
}

/// Reading the holes of a new file would measure nothing, so it gets data, as in fio.
fn lay_out(path: &Path, size: u64) -> std::io::Result<()> {
    let mut file = File::create_new(path)?;
    let mut noise = vec![0; MAX_BUF];
    let written = (0..size).step_by(MAX_BUF).try_for_each(|offset| {
        fastrand::fill(&mut noise);
        file.write_all(&noise[..(size - offset).min(MAX_BUF as u64) as usize])
    });
    written.and_then(|()| file.sync_all()).inspect_err(|_| drop(std::fs::remove_file(path)))
}
