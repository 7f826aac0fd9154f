//! A drive that jobs share.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use drivers::{Drive, DriveError, DriveInfo, DriveUri, OpenOptions, Queue, TcpDrive, TcpOptions};
use hugepages::MAX_BUF;

use super::error::RunError;
use crate::job::{Direction, Job};
use crate::lock::lock;

pub(super) struct Target {
    pub(super) name: String,
    pub(super) info: DriveInfo,
    engine: bool,
    /// Known to hold nothing of value.
    pub(super) blank: bool,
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
    ) -> Result<Self, RunError> {
        let mut created = false;
        let named = || Box::new(uri.clone());
        if let DriveUri::File(path) = uri {
            created = !path.exists();
            if created && jobs.iter().all(|job| job.verify && !job.changes_data()) {
                return Err(RunError::NothingToVerify(named()));
            }
            if created && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
                return Err(RunError::NoDevice(named()));
            }
            options.size = options.size.filter(|_| created);
            let reads = jobs.iter().any(|job| job.directions().contains(&Direction::Read));
            match options.size {
                None if created => {
                    return Err(RunError::NoSize(named()));
                }
                Some(size) if reads => {
                    lay_out(path, size)
                        .map_err(|cause| RunError::Create { uri: named(), cause })?;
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
        Ok(Self::new(uri.to_string(), drive?, false, created))
    }

    pub(super) fn is_engine(&self) -> bool {
        self.engine
    }

    /// A queue, and how many resets came before it.
    pub(super) fn queue(&self) -> Result<(Box<dyn Queue>, u64), DriveError> {
        let mut state = lock(&self.state);
        let queue = state.spare.pop().map_or_else(|| self.drive.open_queue(), Ok);
        Ok((queue?, state.resets))
    }

    pub(super) fn give_back(&self, queue: Box<dyn Queue>, generation: u64) {
        let mut state = lock(&self.state);
        if self.engine && state.resets == generation {
            state.spare.push(queue);
        }
    }

    /// Resets the drive, unless another job has done so since `generation`.
    pub(super) fn reset(&self, generation: u64) -> Result<(), DriveError> {
        let mut state = lock(&self.state);
        if state.resets <= generation {
            state.spare.clear();
            self.drive.reset()?;
            state.resets += 1;
        }
        Ok(())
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
