//! Whether this member's own records can be believed at a start, and whether they can be saved.

use std::rc::Rc;

use super::{Cluster, Estate, PATIENCE};
use crate::control::census::SURVEY_PATIENCE;
use crate::format::ledger::{Deed, Holding, Ledger};

/// Ticks without a save after which one is made, to find a full `state_dir` before a vote does.
const PROBE_TICKS: u64 = 2 * PATIENCE;

/// How a site's deed stands to the ledgers in its own drives' mailboxes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Agrees,
    Restored,
    Foreign,
}

/// With the newest of the mailboxes' ledgers that is to be believed.
fn compare(deed: &Deed, mut ledgers: Vec<Ledger>) -> (Finding, Option<Ledger>) {
    // One drive of another cluster among ours says nothing against the deed.
    let is_stranger = |ledger: &Ledger| {
        deed.ledger.disowns(ledger) || (deed.ledger.is_issued() && ledger.disowns(&deed.ledger))
    };
    let is_foreign = !ledgers.is_empty() && ledgers.iter().all(is_stranger);
    ledgers.retain(|ledger| is_foreign || !is_stranger(ledger));
    let newest = ledgers.into_iter().max_by(|a, b| a.edition.cmp(&b.edition));
    // The first release writes to a mailbox without waiting for its site.
    let is_ahead = |it: &Ledger| it.membership.is_some() && it.edition > deed.ledger.edition;
    let finding = match &newest {
        _ if is_foreign => Finding::Foreign,
        Some(newest) if is_ahead(newest) => Finding::Restored,
        _ => Finding::Agrees,
    };
    (finding, newest)
}

impl Cluster {
    /// What the drives prove beats what `state_dir` remembers.
    pub(super) async fn open_site(&self) {
        let mut findings = Vec::new();
        for estate in self.estates.iter().filter(|it| it.keepers.sites.contains(&self.own_site())) {
            self.node.await_first_tries(&self.local_drives(estate), SURVEY_PATIENCE).await;
            let ledgers = self.read_ledgers(estate).await;
            findings.push((estate, self.with_deed(estate, |deed| compare(deed, ledgers))));
        }
        // All the deeds are in one file, so what has befallen one has befallen the others.
        let has_forgotten = findings.iter().any(|(_, (finding, _))| *finding != Finding::Agrees);
        if has_forgotten {
            let what = "is new, or older than this site's drives, or another cluster's; this site \
                        has no vote until it has been taught again";
            self.node.warn("voter-changed", "state_dir", what.into());
        }
        for (estate, (finding, ledger)) in findings {
            if has_forgotten {
                self.disown_records(estate, finding);
            }
            self.change_deed(estate, |deed| {
                if has_forgotten || deed.incarnation.is_nil() {
                    deed.incarnation = self.node.random_uuid();
                }
                if let Some(ledger) = ledger {
                    deed.title = ledger.edition.title.clone().max(deed.title.clone());
                    deed.file(ledger);
                }
            });
        }
        self.site_is_open.set(true);
    }

    /// A term that this node once held may have gone on since, so it is never taken up again.
    fn disown_records(&self, estate: &Estate, finding: Finding) {
        self.node.record_soon(|records| {
            let seen = records.held.remove(&estate.name).unwrap_or_default().seen;
            records.held.insert(estate.name.clone(), Holding { seen, ..Holding::default() });
            if finding == Finding::Foreign {
                records.deeds.remove(&estate.name);
                records.volumes.retain(|_, known| known.estate != estate.name);
            }
        });
    }

    /// Starts a node off with the newest ledger in its own records.
    pub(super) fn recall(&self, estate: &Estate) {
        let Holding { edition, keepers, membership, .. } =
            self.with_holding(estate, Holding::clone);
        let volumes = self.node.records.borrow().copy_volumes(&estate.name);
        self.note_title(estate, &edition.title);
        estate.newest.replace(Rc::new(Ledger { edition, keepers, volumes, membership }));
        let Deed { title, ledger, .. } = self.with_deed(estate, Deed::clone);
        self.note_title(estate, &title);
        estate.learn(&Rc::new(ledger));
    }

    pub(super) async fn watch_state_dir(self: Rc<Self>) {
        let (node, runtime) = (&self.node, &self.node.runtime);
        let is_saving = || node.records_changed.get() > node.records_saved.get();
        loop {
            if runtime.unless(is_saving, runtime.sleep(PROBE_TICKS * self.period())).await.is_some()
            {
                node.record_soon(|_| {});
            }
            let version = node.records_changed.get();
            let is_saved = || node.records_saved.get() >= version;
            // Short sleeps keep a pause of this whole process from counting against the save.
            for _ in 0..PATIENCE {
                runtime.unless(is_saved, runtime.sleep(self.period())).await;
            }
            self.cannot_save.set(!is_saved());
            runtime.until(is_saved).await;
            self.cannot_save.set(false);
        }
    }
}
