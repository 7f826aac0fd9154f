//! A drive that jobs share.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use drivers::{Drive, DriveError, DriveInfo, DriveUri, OpenOptions, Queue, TcpDrive, TcpOptions};

use super::error::RunError;
use super::files;
use crate::job::Job;
use crate::lock::lock;

pub(super) struct Target {
    pub(super) name: String,
    pub(super) info: DriveInfo,
    engine: bool,
    /// Where it is, if it is a file or a block device.
    pub(super) path: Option<PathBuf>,
    /// Its I/O goes through the page cache.
    pub(super) buffered: bool,
    unlink: bool,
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
    fn new(name: String, drive: Arc<dyn Drive>) -> Self {
        let info = drive.info();
        Self {
            name,
            blank: !info.persistent,
            info,
            engine: false,
            path: None,
            buffered: false,
            unlink: false,
            state: Mutex::default(),
            drive,
        }
    }

    /// A drive of the caller's, whose queues may depend on each other being polled.
    pub(super) fn engine(drive: Arc<dyn Drive>, jobs: &[&Job]) -> Self {
        Self { engine: true, ..Self::new("the volume".into(), drive) }.with_notes(jobs)
    }

    pub(super) fn open(
        uri: &DriveUri,
        mut options: OpenOptions,
        jobs: &[&Job],
    ) -> Result<Self, RunError> {
        let target = match uri {
            DriveUri::File(path) => {
                options.size = files::prepare(path, options.size, jobs)?;
                let buffered = jobs.iter().all(|job| job.buffered);
                let drive = match buffered {
                    true => drivers::open_buffered(path, &options)?,
                    false => drivers::open(uri, &options)?,
                };
                Self {
                    path: Some(path.clone()),
                    buffered,
                    unlink: path.is_file() && jobs.iter().any(|job| job.unlink),
                    blank: options.size.is_some(),
                    ..Self::new(uri.to_string(), drive)
                }
            }
            DriveUri::Tcp(tcp) => {
                let unfenced = !jobs.iter().any(|job| job.verify);
                let options =
                    TcpOptions { queues: options.queues, unfenced, ..TcpOptions::default() };
                Self::new(uri.to_string(), Arc::new(TcpDrive::connect(tcp, options)?))
            }
            _ => Self::new(uri.to_string(), drivers::open(uri, &options)?),
        };
        Ok(target.with_notes(jobs))
    }

    /// Notes what the jobs ask for that does not apply to this drive.
    fn with_notes(mut self, jobs: &[&Job]) -> Self {
        let any = |asks: fn(&Job) -> bool| jobs.iter().any(|job| asks(job));
        let is_old_file = !self.blank && self.path.as_deref().is_some_and(Path::is_file);
        let direct = match self.path {
            Some(_) => "direct=0 is not followed, as not every job on this file asks for it",
            None => "direct=0 has no effect, as there is no page cache on the way to it",
        };
        let notes = [
            (any(|job| job.buffered) && !self.buffered, direct),
            (any(|job| job.unlink) && !self.unlink, "unlink has no effect, as it is not a file"),
            (
                any(|job| job.fill_device) && is_old_file,
                "fill_device does not make a file larger once it exists",
            ),
        ];
        self.info.notes.extend(notes.iter().filter(|note| note.0).map(|note| note.1.into()));
        self
    }

    /// The file that is to be deleted after the run.
    pub(super) fn to_delete(&self) -> Option<&Path> {
        self.path.as_deref().filter(|_| self.unlink)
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
