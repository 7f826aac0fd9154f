//! A controller from one reset to the next, and the thread that watches it and ends it.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use hugepages::Backing;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vmm_sys_util::eventfd::EventFd;

use super::controller::Controller;
use super::device::Device;
use super::error::PcieError;
use super::link::{Link, event};
use super::memory::ControlMemory;
use super::pci::PciDevice;
use crate::DriveInfo;
use crate::lock::lock;
use crate::nvme::Sqe;

/// How often the status register is read, to find a fatal error or a pulled drive.
const STATUS_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

pub(super) struct Session {
    pub info: DriveInfo,
    pub link: Arc<Link>,
    controller: Arc<Mutex<Option<Controller>>>,
    watcher: Mutex<Option<JoinHandle<()>>>,
}

impl Session {
    pub fn start(
        pci: &PciDevice,
        queues: usize,
        memory: Arc<ControlMemory>,
    ) -> Result<Self, PcieError> {
        let (link, aborts) = Link::new().map_err(PcieError::Descriptor)?;
        let wanted_back = event().map_err(PcieError::Descriptor)?;
        let device = Device::open(pci, &wanted_back)?;
        let (controller, mut info) = Controller::start(device, queues, &memory, &link)?;
        info.domains.extend(pci.parent().map(|parent| format!("pcie:{parent}")));
        if memory.data.backing() == Backing::Small {
            info.notes.push(format!(
                "there are no huge pages, so the IOMMU works harder: run `ballast setup \
                 --huge-pages {}MiB`",
                memory.data.size().div_ceil(1 << 20)
            ));
        }
        let controller = Arc::new(Mutex::new(Some(controller)));
        let watcher =
            Watcher { link: link.clone(), controller: controller.clone(), wanted_back, aborts };
        let watcher = std::thread::Builder::new()
            .name("nvme-watch".into())
            .spawn(move || watcher.run())
            .map_err(PcieError::Thread)?;
        Ok(Self { info, link, controller, watcher: Mutex::new(Some(watcher)) })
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
        let mut events = [&self.wanted_back, &self.link.wake_watcher].map(|event| {
            // SAFETY: `self` keeps both descriptors open during the call.
            let fd = unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) };
            PollFd::from_borrowed_fd(fd, PollFlags::IN)
        });
        let _ = poll(&mut events, Some(&STATUS_PERIOD));
        let _ = self.link.wake_watcher.read();
    }

    fn attend(&self, controller: &mut Controller) {
        if let Err(problem) = controller.check_status() {
            self.link.end(problem, false);
        }
        loop {
            if self.wanted_back.read().is_ok() {
                self.link.end(PcieError::TakenBack, true);
            }
            // Whether an abort worked shows in its victim's own completion.
            let Ok(abort) = self.aborts.try_recv() else { break };
            if controller.exchange(abort).is_err() {
                break;
            }
        }
    }
}
