//! This appliance as a site: it keeps a promise for each failover group, and lends drives under it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::{Drive, DriveError};

use super::{Cluster, FailoverGroup};
use crate::cluster::voter::{self, Motion};
use crate::cluster::{Answer, DriveExport, Expected, Known, Peer, Reply, Report, Request};
use crate::control::drive::DriveSlot;
use crate::format::group_record::{Ballot, Lineage, Progress, Promise};
use crate::raid::channel::Order;
use crate::raid::ports::PortId;
use crate::raid::{LentPort, VolumeHandle};
use crate::time::Span;

/// For a drive to be reset before it is lent. The borrower waits longer.
const RESET_PATIENCE: Span = Span::secs(15);

pub struct Exported {
    drive_export: DriveExport,
    stands: Arc<AtomicBool>,
}

/// Connects with this many queues. May block.
type Connect = Box<dyn FnOnce(usize) -> Result<Arc<dyn Drive>, DriveError> + Send>;

impl Cluster {
    pub(super) fn local_drives(&self, group: &FailoverGroup) -> Vec<Rc<DriveSlot>> {
        let mut drives = self.node.drives_of(&group.name);
        drives.retain(|slot| !slot.borrowed);
        drives
    }

    pub(super) fn with_promise<T>(
        &self,
        group: &FailoverGroup,
        look: impl FnOnce(&Promise) -> T,
    ) -> T {
        look(self.node.records.borrow().promises.get(&group.name).unwrap_or(&Promise::default()))
    }

    fn promise_ballot(&self, group: &FailoverGroup) -> Ballot {
        self.with_promise(group, |promise| promise.ballot.clone())
    }

    pub(super) async fn answer_as_site(&self, from: &str, request: Request) -> Answer {
        self.node.runtime.until(|| self.site_is_open.get()).await;
        match request {
            Request::Look { group, for_heartbeat, known } => {
                let group = self.group(&group)?;
                let heartbeat = if for_heartbeat { self.read_heartbeat(group).await } else { None };
                let report = known.map(|known| self.report_promise(group, &known));
                Ok(Reply::Seen { ballot: self.promise_ballot(group), heartbeat, report })
            }
            Request::Claim { group, ballot, expected } => {
                self.vote(self.group(&group)?, &Motion::Claim(ballot), expected.as_ref()).await
            }
            Request::File { group, group_record, expected } => {
                self.vote(self.group(&group)?, &Motion::File(group_record), expected.as_ref()).await
            }
            Request::ImportDrive { drive, ballot, lineage } => {
                self.lend(from, &drive, &ballot, lineage.as_ref()).await
            }
            _ => Err("a site does not do that".into()),
        }
    }

    fn report_promise(&self, group: &FailoverGroup, known: &Known) -> Report {
        if self.with_promise(group, |promise| promise.has_regressed(&known.seen)) {
            self.change_promise(group, |promise| promise.incarnation = self.node.random_uuid());
        }
        let mut report = self.with_promise(group, |promise| voter::report(promise, known));
        let saved = &mut *group.promise_saved.borrow_mut();
        if self.node.records_saved.get() >= group.promise_recorded_in.get() {
            saved.clone_from(&report.progress);
        } else if saved.incarnation != report.progress.incarnation {
            *saved = Progress { incarnation: report.progress.incarnation, ..Progress::default() };
        }
        (report.progress, report.cannot_save) = (saved.clone(), self.cannot_save.get());
        report
    }

    /// A fence that is raised takes effect at once, whether or not it can be saved.
    pub(super) fn change_promise<T>(
        &self,
        group: &FailoverGroup,
        change: impl FnOnce(&mut Promise) -> T,
    ) -> T {
        let (node, mut promise) = (&self.node, self.with_promise(group, Promise::clone));
        let (before, outcome) = (promise.ballot.clone(), change(&mut promise));
        if promise.ballot > before {
            self.note_ballot(group, &promise.ballot);
            let drives = self.local_drives(group);
            let lent = drives.iter().filter(|slot| self.borrower(slot).is_some());
            lent.for_each(|slot| node.set_aside(slot));
        }
        if self.with_promise(group, |old| *old != promise) {
            node.record_soon(|records| drop(records.promises.insert(group.name.clone(), promise)));
            group.promise_recorded_in.set(node.records_changed.get());
        }
        outcome
    }

    /// Says whether the promise is durable, once it is or `state_dir` has been given up on.
    async fn await_promise(&self, group: &FailoverGroup) -> bool {
        let version = group.promise_recorded_in.get();
        let is_saved = || self.node.records_saved.get() >= version;
        self.node.runtime.until(|| is_saved() || self.cannot_save.get()).await;
        is_saved()
    }

    async fn vote(
        &self,
        group: &FailoverGroup,
        motion: &Motion,
        expected: Option<&Expected>,
    ) -> Answer {
        let fresh = self.node.random_uuid();
        let reply =
            self.change_promise(group, |promise| voter::vote(promise, motion, expected, fresh));
        if !matches!(reply, Reply::Outranked(_) | Reply::Refused(_))
            && !self.await_promise(group).await
        {
            return Err(format!("{} cannot write to its state_dir", self.config.node));
        }
        Ok(reply)
    }

    /// A drive export needs no durable fence: it ends with this process, and a holder can put a drive to
    /// use again only by a vote. So a site that cannot save still lends.
    async fn lend(
        &self,
        borrower: &str,
        drive: &str,
        ballot: &Ballot,
        lineage: Option<&Lineage>,
    ) -> Answer {
        let (node, runtime) = (&self.node, &self.node.runtime);
        let slot = node.visible_drives().into_iter().find(|slot| slot.spec.name == drive);
        let slot = slot.filter(|slot| !slot.borrowed).ok_or_else(|| {
            format!(
                "{} has no drive {drive:?}; give every member the same drives",
                self.config.node
            )
        })?;
        let group = self.group(slot.spec.owner())?;
        let is_down = || slot.tried.get() && slot.opening().is_none();
        let why_down = || {
            let why = slot.error.borrow().clone().unwrap_or_else(|| "it is down".into());
            format!("at {}, {why}", self.config.node)
        };
        if lineage.is_some_and(|theirs| {
            self.with_promise(group, |promise| promise.group_record.excludes(theirs))
        }) {
            return Err(voter::FOREIGN.into());
        } else if is_down() {
            return Err(why_down());
        }
        self.change_promise(group, |promise| drop(promise.admit(ballot)));
        self.await_promise(group).await;
        let deadline = runtime.now() + RESET_PATIENCE;
        let attempt = || {
            let fence = self.promise_ballot(group);
            if fence > *ballot {
                return Some(Ok(Reply::Outranked(fence)));
            } else if self.borrower(&slot).is_some() {
                node.set_aside(&slot);
            }
            match slot.opening().filter(|_| slot.is_for_drive_export.get()) {
                Some(port) => Some(Ok(Reply::Exported {
                    token: self.begin_drive_export(&slot, port, borrower),
                })),
                None => (is_down() || runtime.reached(deadline)).then(|| Err(why_down())),
            }
        };
        runtime.until_some(attempt).await
    }

    fn begin_drive_export(&self, slot: &DriveSlot, port: PortId, borrower: &str) -> u64 {
        let (node, stands) = (&self.node, Arc::new(AtomicBool::new(true)));
        let (token, handle) =
            (node.platform.random(), VolumeHandle::new(slot.index, node.ticket() as u16));
        node.broadcast(|_| Order::Lend(LentPort { handle, port, stands: stands.clone() }));
        let drive_export = DriveExport {
            token,
            borrower: borrower.into(),
            drive: slot.spec.name.clone(),
            handle,
            size: slot.size(),
            sector: slot.info.borrow().as_ref().map_or(0, |info| info.sector),
        };
        self.drive_exports.borrow_mut().insert(slot.index, Exported { drive_export, stands });
        self.publish_drive_exports();
        token
    }

    pub fn end_drive_export(&self, slot: &DriveSlot) {
        let Some(lent) = self.drive_exports.borrow_mut().remove(&slot.index) else { return };
        lent.stands.store(false, Ordering::SeqCst);
        self.publish_drive_exports();
    }

    fn publish_drive_exports(&self) {
        self.network.lend(
            self.drive_exports.borrow().values().map(|lent| lent.drive_export.clone()).collect(),
        );
    }

    pub fn borrower(&self, slot: &DriveSlot) -> Option<String> {
        self.drive_exports.borrow().get(&slot.index).map(|lent| lent.drive_export.borrower.clone())
    }

    /// Asks another site for a drive of a failover group that is held here.
    pub async fn borrow(&self, slot: &DriveSlot) -> Result<Connect, String> {
        let (group, site) = (self.group(slot.spec.owner())?, slot.spec.site().to_owned());
        let ballot = group.group_record.borrow().version.ballot.clone();
        let lineage = Some(group.group_record.borrow().lineage());
        let request = Request::ImportDrive { drive: slot.spec.name.clone(), ballot, lineage };
        match self.ask_unless_silent(&Peer::Site(site.clone()), request).await? {
            Reply::Exported { token } => {
                let network = self.network.clone();
                Ok(Box::new(move |queues| network.borrow(&site, token, queues)))
            }
            Reply::Outranked(ballot) => {
                self.note_ballot(group, &ballot);
                Err(format!("{} has taken it over", ballot.holder))
            }
            Reply::Refused(why) => Err(why),
            _ => Err(format!("{site} gave a senseless answer")),
        }
    }
}
