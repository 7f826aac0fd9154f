//! The NVMe/TCP host: a namespace of another machine as a drive, with a connection per queue.

mod association;
mod auth;
mod connect;
mod error;
mod inbox;
mod link;
mod options;
mod outbox;
mod piece;
mod queue;

use std::sync::{Arc, Mutex};
use std::time::Instant;

use self::association::Association;
use self::error::TcpError;
pub use self::options::TcpOptions;
use self::queue::TcpQueue;
use crate::lock::lock;
use crate::{Drive, DriveError, DriveHealth, DriveInfo, Queue, TcpUri};

pub struct TcpDrive {
    uri: TcpUri,
    options: TcpOptions,
    current: Mutex<Arc<Association>>,
    /// Apart from `current`, so that `check` never waits for a reset.
    resetting: Mutex<()>,
}

impl TcpDrive {
    pub fn connect(uri: &TcpUri, options: TcpOptions) -> Result<Self, DriveError> {
        let association = Association::establish(uri, &options).map_err(|why| error(uri, &why))?;
        let (current, resetting) = (Mutex::new(association), Mutex::default());
        Ok(Self { uri: uri.clone(), options, current, resetting })
    }

    fn current(&self) -> Arc<Association> {
        lock(&self.current).clone()
    }
}

impl Drive for TcpDrive {
    fn info(&self) -> DriveInfo {
        self.current().namespace.info.clone()
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        let association = self.current();
        let link = association.io_link().map_err(|why| error(&self.uri, &why))?;
        Ok(Box::new(TcpQueue::new(link, association)))
    }

    fn reset(&self) -> Result<(), DriveError> {
        if self.options.borrowed {
            self.current().lose(TcpError::GivenBack);
            return self.check();
        }
        let _alone = lock(&self.resetting);
        let old = self.current();
        let settled = old.retire();
        if !self.options.unfenced {
            std::thread::sleep(settled.saturating_duration_since(Instant::now()));
        }
        let new = Association::establish(&self.uri, &self.options)
            .map_err(|why| error(&self.uri, &why))?;
        let (was, is) = (&old.namespace, &new.namespace);
        if was.identity != is.identity
            || was.info.sector != is.info.sector
            || was.info.size > is.info.size
        {
            new.retire();
            return Err(error(&self.uri, &TcpError::OtherNamespace));
        }
        *lock(&self.current) = new;
        Ok(())
    }

    fn check(&self) -> Result<(), DriveError> {
        self.current().lost().map_or(Ok(()), |why| Err(error(&self.uri, why)))
    }

    fn health(&self) -> Option<DriveHealth> {
        Some(self.current()).filter(|association| association.lost().is_none())?.health()
    }
}

impl Drop for TcpDrive {
    fn drop(&mut self) {
        if self.options.borrowed {
            let _ = self.reset();
        }
        self.current().retire();
    }
}

fn error(uri: &TcpUri, why: &TcpError) -> DriveError {
    DriveError(format!("nvme-tcp://{}/{}: {why}", uri.endpoint(), uri.nqn))
}
