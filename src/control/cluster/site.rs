//! This appliance as a site: it keeps a deed for each estate, and lends drives under it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::{Drive, DriveError};

use super::{Cluster, Estate};
use crate::cluster::{Answer, Loan, Peer, Reply, Request};
use crate::control::drive::DriveSlot;
use crate::format::ledger::{Deed, Title};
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

    /// The mailboxes make up for a `state_dir` that was lost or put back in time.
    pub(super) async fn open_site(&self) {
        for estate in &self.estates {
            self.node.await_first_tries(&self.local_drives(estate)).await;
            if let Some(ledger) = self.read_ledger(estate).await {
                let title = ledger.edition.title.clone();
                self.node.record_soon(|records| {
                    let deed = records.deeds.entry(estate.name.clone()).or_default();
                    deed.title = title.max(deed.title.clone());
                    deed.file(ledger);
                });
            }
            self.note_title(estate, &self.deed_title(estate));
        }
        self.site_is_open.set(true);
    }

    fn deed_title(&self, estate: &Estate) -> Title {
        let records = self.node.records.borrow();
        records.deeds.get(&estate.name).map(|deed| deed.title.clone()).unwrap_or_default()
    }

    pub(super) async fn answer_as_site(&self, from: &str, request: Request) -> Answer {
        self.node.runtime.until(|| self.site_is_open.get()).await;
        Ok(match request {
            Request::Look { estate, for_pulse } => {
                let estate = self.estate(&estate)?;
                let pulse = if for_pulse { self.read_pulse(estate).await } else { None };
                Reply::Seen { title: self.deed_title(estate), pulse }
            }
            Request::Claim { estate, title } => {
                let grant = |deed: &mut Deed| Reply::Granted(deed.ledger.clone());
                self.under_deed(self.estate(&estate)?, &title, grant).await
            }
            Request::File { estate, ledger } => {
                let title = ledger.edition.title.clone();
                let file = |deed: &mut Deed| {
                    deed.file(ledger);
                    Reply::Done
                };
                self.under_deed(self.estate(&estate)?, &title, file).await
            }
            Request::Borrow { drive, title } => self.lend(from, &drive, &title).await?,
            _ => return Err("a site does not do that".into()),
        })
    }

    /// Raises the fence to `title`, and answers once that and what `apply` did are durable.
    async fn under_deed(
        &self,
        estate: &Estate,
        title: &Title,
        apply: impl FnOnce(&mut Deed) -> Reply,
    ) -> Reply {
        let before = self.deed_title(estate);
        if *title > before {
            self.note_title(estate, title);
            for slot in
                self.local_drives(estate).iter().filter(|slot| self.borrower(slot).is_some())
            {
                self.node.set_aside(slot);
            }
        }
        let mut reply = Reply::Done;
        let saved = self.node.record(|records| {
            let deed = records.deeds.entry(estate.name.clone()).or_default();
            reply = deed.admit(title).map_or_else(Reply::Outranked, |()| apply(deed));
        });
        saved.await;
        reply
    }

    async fn lend(&self, borrower: &str, drive: &str, title: &Title) -> Answer {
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
        if is_down() {
            return Err(why_down());
        }
        self.under_deed(estate, title, |_| Reply::Done).await;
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
        let request = Request::Borrow { drive: slot.spec.name.clone(), title };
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
