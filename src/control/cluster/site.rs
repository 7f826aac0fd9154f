//! This appliance as a site: it keeps a deed for each estate, and lends drives under it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::{Drive, DriveError};

use super::{Cluster, Estate};
use crate::cluster::voter::{self, Motion};
use crate::cluster::{Answer, Expected, Known, Loan, Peer, Reply, Report, Request};
use crate::control::drive::DriveSlot;
use crate::format::ledger::{Deed, Lineage, Progress, Title};
use crate::units::SECOND;
use crate::volume::mailbox::Order;
use crate::volume::ports::PortId;
use crate::volume::{LentPort, VolumeHandle};

/// For a drive to be reset before it is lent. The borrower waits longer.
const RESET_PATIENCE: u64 = 15 * SECOND;

pub struct Lent {
    loan: Loan,
    stands: Arc<AtomicBool>,
}

/// Connects with this many queues. May block.
type Connect = Box<dyn FnOnce(usize) -> Result<Arc<dyn Drive>, DriveError> + Send>;

impl Cluster {
    pub(super) fn local_drives(&self, estate: &Estate) -> Vec<Rc<DriveSlot>> {
        let mut drives = self.node.drives_of(&estate.name);
        drives.retain(|slot| !slot.borrowed);
        drives
    }

    pub(super) fn with_deed<T>(&self, estate: &Estate, look: impl FnOnce(&Deed) -> T) -> T {
        look(self.node.records.borrow().deeds.get(&estate.name).unwrap_or(&Deed::default()))
    }

    fn deed_title(&self, estate: &Estate) -> Title {
        self.with_deed(estate, |deed| deed.title.clone())
    }

    pub(super) async fn answer_as_site(&self, from: &str, request: Request) -> Answer {
        self.node.runtime.until(|| self.site_is_open.get()).await;
        match request {
            Request::Look { estate, for_pulse, known } => {
                let estate = self.estate(&estate)?;
                let pulse = if for_pulse { self.read_pulse(estate).await } else { None };
                let report = known.map(|known| self.report_deed(estate, &known));
                Ok(Reply::Seen { title: self.deed_title(estate), pulse, report })
            }
            Request::Claim { estate, title, expected } => {
                self.vote(self.estate(&estate)?, &Motion::Claim(title), expected.as_ref()).await
            }
            Request::File { estate, ledger, expected } => {
                self.vote(self.estate(&estate)?, &Motion::File(ledger), expected.as_ref()).await
            }
            Request::Borrow { drive, title, lineage } => {
                self.lend(from, &drive, &title, lineage.as_ref()).await
            }
            _ => Err("a site does not do that".into()),
        }
    }

    fn report_deed(&self, estate: &Estate, known: &Known) -> Report {
        if self.with_deed(estate, |deed| deed.has_regressed(&known.seen)) {
            self.change_deed(estate, |deed| deed.incarnation = self.node.random_uuid());
        }
        let mut report = self.with_deed(estate, |deed| voter::report(deed, known));
        let saved = &mut *estate.deed_saved.borrow_mut();
        if self.node.records_saved.get() >= estate.deed_recorded_in.get() {
            saved.clone_from(&report.progress);
        } else if saved.incarnation != report.progress.incarnation {
            *saved = Progress { incarnation: report.progress.incarnation, ..Progress::default() };
        }
        (report.progress, report.cannot_save) = (saved.clone(), self.cannot_save.get());
        report
    }

    /// A fence that is raised takes effect at once, whether or not it can be saved.
    pub(super) fn change_deed<T>(&self, estate: &Estate, change: impl FnOnce(&mut Deed) -> T) -> T {
        let (node, mut deed) = (&self.node, self.with_deed(estate, Deed::clone));
        let (before, outcome) = (deed.title.clone(), change(&mut deed));
        if deed.title > before {
            self.note_title(estate, &deed.title);
            let drives = self.local_drives(estate);
            let lent = drives.iter().filter(|slot| self.borrower(slot).is_some());
            lent.for_each(|slot| node.set_aside(slot));
        }
        if self.with_deed(estate, |old| *old != deed) {
            node.record_soon(|records| drop(records.deeds.insert(estate.name.clone(), deed)));
            estate.deed_recorded_in.set(node.records_changed.get());
        }
        outcome
    }

    /// Says whether the deed is durable, once it is or `state_dir` has been given up on.
    async fn await_deed(&self, estate: &Estate) -> bool {
        let version = estate.deed_recorded_in.get();
        let is_saved = || self.node.records_saved.get() >= version;
        self.node.runtime.until(|| is_saved() || self.cannot_save.get()).await;
        is_saved()
    }

    async fn vote(&self, estate: &Estate, motion: &Motion, expected: Option<&Expected>) -> Answer {
        let fresh = self.node.random_uuid();
        let reply = self.change_deed(estate, |deed| voter::vote(deed, motion, expected, fresh));
        if !matches!(reply, Reply::Outranked(_) | Reply::Refused(_))
            && !self.await_deed(estate).await
        {
            return Err(format!("{} cannot write to its state_dir", self.config.node));
        }
        Ok(reply)
    }

    /// A loan needs no durable fence: it ends with this process, and a holder can put a drive to
    /// use again only by a vote. So a site that cannot save still lends.
    async fn lend(
        &self,
        borrower: &str,
        drive: &str,
        title: &Title,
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
        let estate = self.estate(slot.spec.owner())?;
        let is_down = || slot.tried.get() && slot.opening().is_none();
        let why_down = || {
            let why = slot.error.borrow().clone().unwrap_or_else(|| "it is down".into());
            format!("at {}, {why}", self.config.node)
        };
        if lineage.is_some_and(|theirs| self.with_deed(estate, |deed| deed.ledger.excludes(theirs)))
        {
            return Err(voter::FOREIGN.into());
        } else if is_down() {
            return Err(why_down());
        }
        self.change_deed(estate, |deed| drop(deed.admit(title)));
        self.await_deed(estate).await;
        let deadline = runtime.now() + RESET_PATIENCE;
        let attempt = || {
            let fence = self.deed_title(estate);
            if fence > *title {
                return Some(Ok(Reply::Outranked(fence)));
            } else if self.borrower(&slot).is_some() {
                node.set_aside(&slot);
            }
            match slot.opening().filter(|_| slot.is_for_loan.get()) {
                Some(port) => {
                    Some(Ok(Reply::Lent { token: self.begin_loan(&slot, port, borrower) }))
                }
                None => (is_down() || runtime.reached(deadline)).then(|| Err(why_down())),
            }
        };
        runtime.until_some(attempt).await
    }

    fn begin_loan(&self, slot: &DriveSlot, port: PortId, borrower: &str) -> u64 {
        let (node, stands) = (&self.node, Arc::new(AtomicBool::new(true)));
        let (token, handle) =
            (node.platform.random(), VolumeHandle::new(slot.index, node.ticket() as u16));
        node.broadcast(|_| Order::Lend(LentPort { handle, port, stands: stands.clone() }));
        let loan = Loan {
            token,
            borrower: borrower.into(),
            drive: slot.spec.name.clone(),
            handle,
            size: slot.size(),
            sector: slot.info.borrow().as_ref().map_or(0, |info| info.sector),
        };
        self.loans.borrow_mut().insert(slot.index, Lent { loan, stands });
        self.publish_loans();
        token
    }

    pub fn end_loan(&self, slot: &DriveSlot) {
        let Some(lent) = self.loans.borrow_mut().remove(&slot.index) else { return };
        lent.stands.store(false, Ordering::SeqCst);
        self.publish_loans();
    }

    fn publish_loans(&self) {
        self.network.lend(self.loans.borrow().values().map(|lent| lent.loan.clone()).collect());
    }

    pub fn borrower(&self, slot: &DriveSlot) -> Option<String> {
        self.loans.borrow().get(&slot.index).map(|lent| lent.loan.borrower.clone())
    }

    /// Asks another site for a drive of an estate that is held here.
    pub async fn borrow(&self, slot: &DriveSlot) -> Result<Connect, String> {
        let (estate, site) = (self.estate(slot.spec.owner())?, slot.spec.site().to_owned());
        let title = estate.ledger.borrow().edition.title.clone();
        let lineage = Some(estate.ledger.borrow().lineage());
        let request = Request::Borrow { drive: slot.spec.name.clone(), title, lineage };
        match self.ask_unless_silent(&Peer::Site(site.clone()), request).await? {
            Reply::Lent { token } => {
                let network = self.network.clone();
                Ok(Box::new(move |queues| network.borrow(&site, token, queues)))
            }
            Reply::Outranked(title) => {
                self.note_title(estate, &title);
                Err(format!("{} has taken it over", title.holder))
            }
            Reply::Refused(why) => Err(why),
            _ => Err(format!("{site} gave a senseless answer")),
        }
    }
}
