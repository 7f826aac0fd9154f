//! A drive's life: opened, watched, closed when it fails, and opened again.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use drivers::{Drive, DriveError, DriveHealth, DriveInfo, DriveUri, Faults, Queue};

use super::census::Phase;
use super::labels::Content;
use super::node::Node;
use super::runtime::join_all;
use crate::api::DriveSpec;
use crate::format::label::MIN_DRIVE;
use crate::gate::Gate;
use crate::health::{Action, DriveState, Move};
use crate::units::{MILLISECOND, MINUTE, Size};
use crate::volume::mailbox::Order;
use crate::volume::ports::{Port, PortId};

const CHECK_PERIOD: u64 = 200 * MILLISECOND;
const REOPEN_PERIOD: u64 = 500 * MILLISECOND;

pub struct DriveSlot {
    pub index: usize,
    pub spec: DriveSpec,
    /// It is attached to another member of the cluster.
    pub borrowed: bool,
    /// It was opened for another member to use, and its label is not read.
    pub is_for_loan: Cell<bool>,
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

type Opened = (Option<Arc<dyn Drive>>, Result<Vec<Box<dyn Queue>>, DriveError>);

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
            is_for_loan: Cell::new(false),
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

    pub fn drives_of(&self, estate: &str) -> Vec<Rc<DriveSlot>> {
        self.drives_where(|slot| slot.spec.owner() == estate)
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

    pub fn fail_drive_now(&self, slot: &DriveSlot, why: &str) {
        slot.port.get().into_iter().for_each(|port| self.fail_port(port, why));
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
            self.cluster().inspect(|cluster| cluster.end_loan(slot));
            self.io.ports.borrow_mut().close(drive);
            self.broadcast(|_| Order::Close { drive });
        }
    }

    async fn run_drive(self: Rc<Self>, slot: Rc<DriveSlot>) {
        let runtime = &self.runtime;
        let failed_by_operator =
            || self.records.borrow().failed_drives.get(&slot.spec.name) == Some(&false);
        let phase = || self.phase(slot.spec.owner());
        for generation in 1.. {
            runtime
                .until(|| phase().is_held() || (phase() == Phase::Standby && !slot.borrowed))
                .await;
            let handovers = slot.handovers.get();
            let is_wanted = || slot.handovers.get() == handovers;
            slot.is_for_loan.set(!phase().is_held());
            slot.hurry.set(false);
            if !failed_by_operator() {
                let port = PortId { drive: slot.index as u16, generation };
                match self.connect(&slot).await {
                    _ if !is_wanted() => {}
                    Ok(queues) => {
                        self.open(&slot, port, queues);
                        self.watch(&slot, port).await
                    }
                    Err(DriveError(error)) => self.note_failure(&slot, error),
                }
                self.close(&slot);
            }
            if let Some(drive) = slot.drive.borrow_mut().take_if(|_| slot.borrowed) {
                // A loan is never taken up again, and cutting it off ends its commands.
                self.platform.offload(Box::new(move || drop(drive.reset())));
            }
            slot.tried.set(is_wanted());
            let retry = runtime.now() + REOPEN_PERIOD;
            let is_due = || {
                runtime.reached(retry)
                    && self.monitor.borrow().may_reopen(slot.index, runtime.now())
            };
            runtime
                .until(|| {
                    slot.removed.get() || (!self.stopping.get() && (slot.hurry.take() || is_due()))
                })
                .await;
            if slot.removed.get() {
                break;
            }
        }
        let drive = slot.drive.take();
        self.offload(move |_| drop(drive)).await;
    }

    fn note_failure(&self, slot: &DriveSlot, error: String) {
        self.monitor.borrow_mut().lost(slot.index, error.clone(), self.runtime.now());
        if slot.error.replace(Some(error.clone())).as_ref() != Some(&error) {
            self.warn("drive-unavailable", &slot.spec.name, error);
        }
    }

    /// Opens or resets the drive, and gives a queue for each core.
    async fn connect(&self, slot: &DriveSlot) -> Result<Vec<Box<dyn Queue>>, DriveError> {
        let loan = match self.cluster().filter(|_| slot.borrowed) {
            Some(cluster) => Some(cluster.borrow(slot).await.map_err(DriveError)?),
            None => None,
        };
        let (known, spec, faults, lanes) =
            (slot.drive.borrow().clone(), slot.spec.clone(), slot.faults.clone(), self.pollers + 1);
        let (drive, queues) = self
            .offload(move |platform| -> Opened {
                let drive = match known.clone() {
                    Some(drive) => drive.reset().map(|()| drive),
                    None => loan
                        .map_or_else(|| platform.open_drive(&spec, lanes), |connect| connect(lanes))
                        .map(|drive| faults.wrap(drive)),
                };
                let queues = drive
                    .as_ref()
                    .map_err(Clone::clone)
                    .and_then(|drive| (0..lanes).map(|_| drive.open_queue()).collect());
                (drive.ok().or(known), queues)
            })
            .await;
        let info = drive.as_ref().map(|drive| drive.info()).unwrap_or_default();
        slot.drive.replace(drive);
        let queues = queues?;
        if info.size < MIN_DRIVE {
            return Err(DriveError(format!(
                "it holds {}, and a drive needs at least {}",
                Size(info.size),
                Size(MIN_DRIVE)
            )));
        }
        Ok(queues)
    }

    fn open(&self, slot: &DriveSlot, port: PortId, queues: Vec<Box<dyn Queue>>) {
        let info = slot.drive.borrow().as_ref().map(|drive| drive.info()).unwrap_or_default();
        let (orphans, now) = (Arc::new(AtomicU32::new(0)), self.runtime.now());
        let mut monitor = self.monitor.borrow_mut();
        monitor.opened(slot.index, &info, now);
        if self.records.borrow().failed_drives.get(&slot.spec.name) == Some(&true) {
            let _ = monitor.command(slot.index, Move::SoftFail, now);
        }
        for (lane, queue) in queues.into_iter().enumerate() {
            let opened =
                Port::new(port, Gate::new(queue, monitor.link(slot.index, lane)), orphans.clone());
            if lane < self.pollers {
                self.order(lane, Order::Open(opened))
            } else {
                self.io.ports.borrow_mut().open(opened)
            }
        }
        if slot.info.replace(Some(info.clone())).is_none() {
            info.notes
                .into_iter()
                .for_each(|note| self.warn("drive-fallback", &slot.spec.name, note));
        }
        slot.orphans.replace(orphans);
        slot.port.set(Some(port));
    }

    /// Returns when this opening of the drive is over.
    async fn watch(self: &Rc<Self>, slot: &Rc<DriveSlot>, port: PortId) {
        let runtime = &self.runtime;
        let is_over =
            || !self.drive_state(slot.index).is_open() || !self.is_open(port) || slot.removed.get();
        let survey =
            async { if slot.is_for_loan.get() { Ok(()) } else { self.survey(slot, port).await } };
        match runtime.unless(is_over, survey).await {
            Some(Ok(())) => {}
            Some(Err(error)) => {
                return self
                    .note_failure(slot, format!("its label cannot be read or written: {error}"));
            }
            None => return,
        }
        slot.error.take();
        slot.surveyed.set(!slot.is_for_loan.get());
        slot.tried.set(true);
        self.drive_changes.set(self.drive_changes.get() + 1);
        self.discover_volumes();
        let Some(drive) = slot.drive.borrow().clone() else { return };
        let mut next_health = 0;
        // All drives are checked in the same turn, so an idle core wakes seldom.
        while runtime
            .unless(is_over, runtime.sleep(CHECK_PERIOD - runtime.now() % CHECK_PERIOD))
            .await
            .is_some()
        {
            if let Err(DriveError(error)) = drive.check() {
                return self.note_failure(slot, error);
            } else if runtime.now() >= next_health {
                next_health = runtime.now() + MINUTE;
                let (node, slot, drive) = (self.clone(), slot.clone(), drive.clone());
                runtime.spawn(async move {
                    slot.health.set(node.offload(move |_| drive.health()).await)
                });
            }
        }
    }

    pub(super) fn tick_monitor(self: &Rc<Self>) {
        let mut actions = Vec::new();
        self.monitor.borrow_mut().tick(self.runtime.now(), &mut actions);
        for action in actions {
            self.act(action);
        }
    }

    fn act(self: &Rc<Self>, action: Action) {
        let slot = |drive: usize| self.drives.borrow()[drive].clone();
        let node = self.clone();
        match action {
            Action::Changed { drive, to, why, .. } => {
                let (kind, name) = (format!("drive-{to}"), slot(drive).spec.name.clone());
                if to == DriveState::Up {
                    self.tell(&kind, &name, why)
                } else {
                    self.warn(&kind, &name, why)
                }
                self.drive_changes.set(self.drive_changes.get() + 1);
            }
            Action::Probe { drive, offset, len } => {
                let Some(port) = slot(drive).port.get() else { return };
                self.runtime.spawn(async move {
                    if let Some(read) = node
                        .runtime
                        .unless(|| !node.is_open(port), node.read(port, offset, len.into()))
                        .await
                    {
                        node.monitor.borrow_mut().probed(
                            drive,
                            offset,
                            read.map(drop),
                            node.runtime.now(),
                        );
                    }
                });
            }
            Action::Repair { drive, offset, len } => {
                let Some(port) = slot(drive).port.get() else { return };
                self.runtime.spawn(async move {
                    let range = offset..offset + u64::from(len);
                    join_all(
                        node.volumes().iter().map(|volume| volume.repair(port, range.clone())),
                    )
                    .await;
                });
            }
            Action::Reset { drive } => {
                slot(drive).hurry.set(true);
                self.close(&slot(drive));
            }
        }
    }
}
