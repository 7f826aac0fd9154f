//! The drives as the control core knows them.

mod actions;
mod blocking;
mod life;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use drivers::{Drive, DriveHealth, DriveInfo, DriveUri, Faults};

use super::labels::Content;
use super::node::Node;
use crate::api::DriveSpec;
use crate::health::DriveState;
use crate::raid::channel::Order;
use crate::raid::ports::PortId;
use crate::time::Time;

pub struct DriveSlot {
    pub index: usize,
    pub spec: DriveSpec,
    /// It is attached to another member of the cluster.
    pub borrowed: bool,
    /// It was opened for another member to use, and its label is not read.
    pub is_for_drive_export: Cell<bool>,
    /// Counts the times that it was set aside.
    handovers: Cell<u64>,
    pub faults: Faults,
    drive: RefCell<Option<Arc<dyn Drive>>>,
    /// As last seen.
    pub info: RefCell<Option<DriveInfo>>,
    pub content: RefCell<Content>,
    pub health: Cell<Option<DriveHealth>>,
    /// Set while its queues work.
    port: Cell<Option<PortId>>,
    /// Its label has been read through `port`.
    surveyed: Cell<bool>,
    orphans: RefCell<Arc<AtomicU32>>,
    /// The first attempt to open it has ended.
    pub tried: Cell<bool>,
    /// Why the last attempt failed.
    pub error: RefCell<Option<String>>,
    pub removed: Cell<bool>,
    /// Try again without waiting.
    pub hurry: Cell<bool>,
    /// Held while its label changes.
    pub labelling: Cell<bool>,
    /// When the question was put that its file system has yet to answer.
    asked: Cell<Option<Time>>,
}

impl DriveSlot {
    /// Set while it is open and its content is known.
    pub fn port(&self) -> Option<PortId> {
        self.port.get().filter(|_| self.surveyed.get())
    }

    /// Set while it is open.
    pub fn opening(&self) -> Option<PortId> {
        self.port.get()
    }

    /// Whether a write that was given up on could still land.
    pub fn has_orphans(&self) -> bool {
        self.orphans.borrow().load(Ordering::Acquire) != 0
    }

    pub fn is_remote(&self) -> bool {
        self.borrowed || matches!(self.spec.uri, DriveUri::Tcp(_))
    }

    pub fn size(&self) -> u64 {
        self.info.borrow().as_ref().map_or(0, |info| info.size)
    }
}

impl Node {
    pub(super) fn start_drives(self: &Rc<Self>) {
        let specs = self.records.borrow().drives(&self.config.drives);
        for spec in specs {
            self.start_drive(spec);
        }
    }

    pub fn start_drive(self: &Rc<Self>, spec: DriveSpec) -> Rc<DriveSlot> {
        let slot = Rc::new(DriveSlot {
            index: self.monitor.borrow_mut().add_drive(self.runtime.now()),
            borrowed: !self.config.is_local(&spec),
            is_for_drive_export: Cell::new(false),
            handovers: Cell::new(0),
            spec,
            faults: Faults::default(),
            drive: RefCell::default(),
            info: RefCell::default(),
            content: RefCell::default(),
            health: Cell::new(None),
            port: Cell::new(None),
            surveyed: Cell::new(false),
            orphans: RefCell::default(),
            tried: Cell::new(false),
            error: RefCell::default(),
            removed: Cell::new(false),
            hurry: Cell::new(false),
            labelling: Cell::new(false),
            asked: Cell::new(None),
        });
        self.drives.borrow_mut().push(slot.clone());
        self.runtime.spawn(self.clone().run_drive(slot.clone()));
        slot
    }

    fn drives_where(&self, test: impl Fn(&DriveSlot) -> bool) -> Vec<Rc<DriveSlot>> {
        self.drives
            .borrow()
            .iter()
            .filter(|slot| !slot.removed.get() && test(slot))
            .cloned()
            .collect()
    }

    /// Those that this node may use.
    pub fn drives(&self) -> Vec<Rc<DriveSlot>> {
        self.drives_where(|slot| self.phase(slot.spec.owner()).is_held())
    }

    /// Those too that it only lends.
    pub fn visible_drives(&self) -> Vec<Rc<DriveSlot>> {
        self.drives_where(|slot| !slot.borrowed || self.phase(slot.spec.owner()).is_held())
    }

    pub fn drives_of(&self, group: &str) -> Vec<Rc<DriveSlot>> {
        self.drives_where(|slot| slot.spec.owner() == group)
    }

    pub fn drive(&self, port: PortId) -> Rc<DriveSlot> {
        self.drives.borrow()[usize::from(port.drive)].clone()
    }

    pub fn is_open(&self, port: PortId) -> bool {
        self.drives
            .borrow()
            .get(usize::from(port.drive))
            .is_some_and(|slot| slot.port.get() == Some(port))
    }

    pub fn drive_state(&self, index: usize) -> DriveState {
        self.monitor.borrow().state(index)
    }

    /// Takes the drive down, unless this opening of it is already over.
    pub fn fail_port(&self, port: PortId, why: &str) {
        if self.is_open(port) {
            self.monitor.borrow_mut().lost(port.drive.into(), why.to_owned(), self.runtime.now());
            self.close(&self.drive(port));
        }
    }

    /// Ends one user's access to a drive. The reset before it is opened again stops that user's writes.
    pub fn set_aside(&self, slot: &DriveSlot) {
        self.close(slot);
        self.monitor.borrow_mut().set_aside(slot.index);
        slot.handovers.set(slot.handovers.get() + 1);
        slot.content.take();
        slot.tried.set(false);
        slot.hurry.set(true);
    }

    pub fn close(&self, slot: &DriveSlot) {
        if let Some(PortId { drive, .. }) = slot.port.take() {
            slot.surveyed.set(false);
            self.cluster().inspect(|cluster| cluster.end_drive_export(slot));
            self.io.ports.borrow_mut().close(drive);
            self.broadcast(|_| Order::Close { drive });
        }
    }
}
