//! A controller from one reset to the next, and the thread that watches it and ends it.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use hugepages::Backing;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::controller::{Controller, Wishes};
use super::error::PcieError;
use super::hardware::PciSlot;
use super::link::Link;
use super::memory::ControlMemory;
use super::namespace::Namespace;
use crate::host::{Findings, Identity};
use crate::lock::lock;
use crate::nvme::Sqe;
use crate::sharing::Sharing;
use crate::{DriveInfo, Queue};

/// How often the status register and the admin queue are looked at, to find a fatal error, a pulled
/// drive or a notice.
const STATUS_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

pub(super) struct Session {
    pub info: DriveInfo,
    pub namespace: Namespace,
    pub identity: Identity,
    pub link: Arc<Link>,
    sharing: Sharing,
    controller: Arc<Mutex<Option<Controller>>>,
    watcher: Mutex<Option<JoinHandle<()>>>,
}

impl Session {
    pub fn start(
        slot: &dyn PciSlot,
        wishes: &Wishes,
        memory: Arc<ControlMemory>,
    ) -> Result<Self, PcieError> {
        let (link, aborts) = Link::new().map_err(PcieError::Descriptor)?;
        let wanted_back =
            EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).map_err(PcieError::Descriptor)?;
        let function = slot.open(&wanted_back)?;
        let (controller, mut info) = Controller::start(function, wishes, &memory, &link)?;
        info.domains.extend(slot.domains());
        if memory.data.backing() == Backing::Small {
            info.notes.push(format!(
                "there are no huge pages, so the IOMMU works harder: run `ballast setup \
                 --huge-pages {}MiB`",
                memory.data.size().div_ceil(1 << 20)
            ));
        }
        let sharing = Sharing::new(controller.queues, wishes.queues);
        info.notes.extend(sharing.note());
        let (namespace, identity) = (controller.namespace, controller.identity.clone());
        let controller = Arc::new(Mutex::new(Some(controller)));
        let watcher =
            Watcher { link: link.clone(), controller: controller.clone(), wanted_back, aborts };
        let watcher = std::thread::Builder::new()
            .name("nvme-watch".into())
            .spawn(move || watcher.run())
            .map_err(PcieError::Thread)?;
        Ok(Self {
            info,
            namespace,
            identity,
            link,
            sharing,
            controller,
            watcher: Mutex::new(Some(watcher)),
        })
    }

    pub fn open_queue(&self, findings: &Arc<Findings>) -> Result<Box<dyn Queue>, PcieError> {
        self.link.check()?;
        self.sharing.queue(|| {
            let queue =
                self.with_controller(|controller| controller.open_queue(findings.clone()))?;
            Ok(self.namespace.offers.durable(queue))
        })
    }

    pub fn with_controller<T>(
        &self,
        work: impl FnOnce(&mut Controller) -> Result<T, PcieError>,
    ) -> Result<T, PcieError> {
        let mut controller = lock(&self.controller);
        self.link.check()?;
        work(controller.as_mut().expect("the watcher takes it only after the end"))
    }

    /// Returns once the fence is up and the device is closed.
    pub fn stop(&self) {
        self.link.end(PcieError::Resetting, false);
        if let Some(watcher) = lock(&self.watcher).take() {
            let _ = watcher.join();
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.link.end(PcieError::ShutDown, true);
        self.stop();
    }
}

struct Watcher {
    link: Arc<Link>,
    controller: Arc<Mutex<Option<Controller>>>,
    wanted_back: EventFd,
    aborts: Receiver<Sqe>,
}

impl Watcher {
    fn run(self) {
        let ending = loop {
            if let Some(ending) = self.link.ending() {
                break ending;
            }
            self.sleep();
            if let Some(controller) = lock(&self.controller).as_mut() {
                self.attend(controller);
            }
        };
        let controller = lock(&self.controller).take();
        if let Some(controller) = controller {
            controller.stop(ending.orderly);
        }
        self.link.raise_fence();
    }

    fn sleep(&self) {
        // SAFETY: `self` keeps the descriptor open during the call.
        let wanted_back = unsafe { BorrowedFd::borrow_raw(self.wanted_back.as_raw_fd()) };
        let mut events = [wanted_back, self.link.doubt.as_fd()]
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let _ = poll(&mut events, Some(&STATUS_PERIOD));
        self.link.doubt.acknowledge();
    }

    fn attend(&self, controller: &mut Controller) {
        if let Err(problem) =
            controller.admin.registers.check().and_then(|()| controller.watch_namespace())
        {
            self.link.end(problem, false);
        }
        loop {
            if self.wanted_back.read().is_ok() {
                self.link.end(PcieError::TakenBack, true);
            }
            // Whether an abort worked shows in its victim's own completion.
            let Ok(abort) = self.aborts.try_recv() else { break };
            if controller.admin.exchange(abort).is_err() {
                break;
            }
        }
    }
}
