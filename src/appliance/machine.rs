//! The real [`Platform`]: drives, threads and `state_dir`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use drivers::{Drive, DriveError, Nanos, OpenOptions};
use hugepages::Arena;

use crate::api::DriveSpec;
use crate::config::Config;
use crate::control::{Platform, Records};

const RECORDS: &str = "node.json";

/// The drives that a start would open; only the config's, if the records cannot be read.
pub fn drives_in_use(config: &Config) -> Vec<DriveSpec> {
    let stored = fs::read(config.state_dir.join(RECORDS)).ok();
    let mut drives =
        Records::parse(stored.as_deref(), config).unwrap_or_default().drives(&config.drives);
    drives.retain(|drive| config.is_local(drive));
    drives
}

pub struct Machine {
    arena: Arc<Arena>,
    state_dir: PathBuf,
    /// Two processes must not both vote.
    _lock: File,
}

impl Machine {
    pub fn new(config: &Config, arena: Arc<Arena>) -> Result<Self, String> {
        let state_dir = config.state_dir.clone();
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(&state_dir);
        let lock = made.and_then(|()| File::create(state_dir.join("node.lock")));
        let lock =
            lock.map_err(|error| format!("cannot use state_dir {}: {error}", state_dir.display()))?;
        lock.try_lock().map_err(|_| {
            format!("another Ballast is using state_dir {}; stop it first", state_dir.display())
        })?;
        Ok(Self { arena, state_dir, _lock: lock })
    }
}

impl Platform for Machine {
    /// Each drive and the records have only a few such calls at a time.
    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        crate::threads::offload(work);
    }

    fn open_drive(&self, spec: &DriveSpec, queues: usize) -> Result<Arc<dyn Drive>, DriveError> {
        drivers::open(
            &spec.uri,
            &OpenOptions { arena: self.arena.clone(), size: spec.size.map(|size| size.0), queues },
        )
    }

    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.state_dir.join(RECORDS)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn save(&self, records: &[u8]) -> io::Result<()> {
        let draft = self.state_dir.join("node.json.new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(records)?;
        file.sync_all()?;
        fs::rename(draft, self.state_dir.join(RECORDS))?;
        File::open(&self.state_dir)?.sync_all()
    }

    fn random(&self) -> u64 {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        // Each half has a few fixed bits, in different places.
        high ^ low
    }

    fn wall_clock(&self, _now: Nanos) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
    }
}
