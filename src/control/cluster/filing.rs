//! The holder's side of a vote: filing each edition of the ledger, and keeping the roster.

use uuid::Uuid;

use super::standby::SUSPICION;
use super::voters::listed;
use super::{Cluster, Estate, PATIENCE};
use crate::cluster::{Peer, Reply, Request};
use crate::control::records::Records;
use crate::format::ledger::{Edition, Ledger, Progress};
use crate::units::MINUTE;

/// Ticks for a vote to count, after which the other node is given its chance.
const VOTE_PATIENCE: u64 = 3 * PATIENCE;
/// Long, because etcd keeps every version of a key until it is compacted.
const REISSUE_PERIOD: u64 = 10 * MINUTE;

/// Notes all but the volumes, which the records have already.
pub fn note_edition(records: &mut Records, estate: &str, ledger: &Ledger) {
    let holding = records.held.entry(estate.into()).or_default();
    holding.edition.clone_from(&ledger.edition);
    holding.keepers.clone_from(&ledger.keepers);
    holding.membership.clone_from(&ledger.membership);
}

impl Estate {
    pub(super) fn has_filed(&self, peer: &Peer, edition: &Edition) -> bool {
        self.filed.borrow().get(peer).is_some_and(|filed| filed.edition >= *edition)
    }

    /// The incarnation that has acknowledged an edition of this holder's.
    fn acknowledger(&self, peer: &Peer) -> Option<Uuid> {
        self.filed.borrow().get(peer).map(|filed| filed.incarnation)
    }

    fn has_backed(&self, peer: &Peer, edition: &Edition) -> bool {
        self.has_filed(peer, edition)
            && self.acknowledger(peer) == listed(&self.ledger.borrow(), peer)
    }
}

impl Cluster {
    /// Makes a new edition of each ledger that the records' next version changes.
    pub fn revise_ledgers(&self) {
        let records = &mut *self.node.records.borrow_mut();
        for estate in self.estates.iter().filter(|estate| self.phase(estate).is_held()) {
            let ledger = &mut *estate.ledger.borrow_mut();
            if !records.volumes_of(&estate.name).eq(&ledger.volumes) {
                let volumes = records.copy_volumes(&estate.name);
                self.revise_sources(ledger, &volumes);
                ledger.volumes = volumes;
                ledger.edition.number = ledger.edition.number.saturating_add(1);
                note_edition(records, &estate.name, ledger);
                estate.recorded_in.set(self.node.records_changed.get());
            }
        }
    }

    /// Makes a new edition with the same volumes.
    pub(super) fn reissue(&self, estate: &Estate, change: impl FnOnce(&mut Ledger)) {
        self.node.record_soon(|records| {
            let ledger = &mut *estate.ledger.borrow_mut();
            change(ledger);
            ledger.edition.number = ledger.edition.number.saturating_add(1);
            note_edition(records, &estate.name, ledger);
        });
        estate.recorded_in.set(self.node.records_changed.get());
    }

    pub(super) fn set_alone(&self, estate: &Estate, alone: bool) {
        if alone != self.is_alone(estate) {
            self.node.record_soon(|records| {
                records.held.entry(estate.name.clone()).or_default().alone = alone;
            });
            estate.rejoined_in.set(self.node.records_changed.get());
        }
    }

    /// A holder that would go on in the same term after a restart must first save each edition.
    pub(super) fn must_save_first(&self, estate: &Estate) -> bool {
        !estate.keepers.is_symmetric()
            || self.is_alone(estate)
            || self.node.records_saved.get() < estate.rejoined_in.get()
    }

    fn may_send(&self, estate: &Estate) -> bool {
        self.node.records_saved.get() >= estate.recorded_in.get() || !self.must_save_first(estate)
    }

    fn has_counted(&self, estate: &Estate, edition: &Edition) -> bool {
        estate.can_hold(self.is_alone(estate), |peer| estate.has_backed(peer, edition))
    }

    pub(super) async fn file(&self, estate: &Estate, peer: &Peer) {
        // A group's identity reaches a site first, or a crash could leave the witness with one
        // that no member knows, and so takes for another cluster's.
        let may_have_it = || *peer != Peer::Witness || !estate.filed.borrow().is_empty();
        let is_due = || {
            !estate.has_filed(peer, &estate.ledger.borrow().edition)
                && may_have_it()
                && self.may_send(estate)
                && !self.is_silent(peer)
                && !estate.view(peer, |view| view.is_foreign)
                && self.why_lost(estate).is_none()
        };
        loop {
            self.node.runtime.until(is_due).await;
            match self.send_ledger(estate, peer).await {
                Some(filed) => drop(estate.filed.borrow_mut().insert(peer.clone(), filed)),
                None => self.next_tick().await,
            }
            let edition = estate.ledger.borrow().edition.clone();
            if estate.keepers.can_take(|peer| estate.has_backed(peer, &edition)) {
                self.set_alone(estate, false);
            }
        }
    }

    async fn send_ledger(&self, estate: &Estate, peer: &Peer) -> Option<Progress> {
        let ledger = estate.ledger.borrow().clone();
        let (edition, expected) = (ledger.edition.clone(), self.expected(estate, peer, &ledger));
        let request =
            Request::File { estate: estate.name.clone(), ledger, expected: Some(expected) };
        match self.ask(peer, request).await.ok()? {
            Reply::Voted(report) => {
                let filed = report.progress.clone();
                self.hear_vote(estate, peer, report);
                (filed.edition == edition).then_some(filed)
            }
            Reply::Done => {
                Some(Progress { incarnation: Uuid::nil(), title: edition.title.clone(), edition })
            }
            Reply::Outranked(title) => {
                self.note_title(estate, &title);
                None
            }
            _ => None,
        }
    }

    /// Waits until whoever takes the estate next is sure to find its present ledger, and says
    /// whether that came about. Every site that can store it gets it too, for a forced takeover.
    pub async fn await_filing(&self, estate: &str) -> bool {
        let Ok(estate) = self.estate(estate) else { return false };
        let edition = estate.ledger.borrow().edition.clone();
        if self.waiting_since(estate).is_none() {
            estate.awaited.replace(Some((edition.clone(), self.ticks.get())));
        }
        let deadline = self.ticks.get() + VOTE_PATIENCE;
        let is_done_with = |site: &Peer| {
            estate.has_filed(site, &edition) || self.is_silent(site) || estate.is_unfit(site)
        };
        let verdict = || {
            if !self.phase(estate).is_held() || *estate.title.borrow() != edition.title {
                return Some(false);
            }
            let is_spread =
                estate.keepers.sites.iter().all(is_done_with) || self.ticks.get() >= deadline;
            (is_spread && self.has_counted(estate, &edition)).then_some(true)
        };
        self.node.runtime.until_some(verdict).await
    }

    /// The tick since which a volume has been waiting for a vote to count.
    fn waiting_since(&self, estate: &Estate) -> Option<u64> {
        let awaited = &mut *estate.awaited.borrow_mut();
        awaited.take_if(|(edition, _)| self.has_counted(estate, edition));
        awaited.as_ref().map(|&(_, since)| since)
    }

    /// A volume waits for a vote that will not count, and letting go could be of use.
    pub(super) fn is_stalled(&self, estate: &Estate) -> bool {
        let Some(since) = self.waiting_since(estate) else { return false };
        let keepers = &estate.keepers;
        let may_back = |peer: &Peer| !self.is_lost(peer) && !estate.is_unfit(peer);
        let nobody_could_take = !keepers.has_witness && keepers.sites.contains(&self.own_site());
        !nobody_could_take
            && (self.ticks.get() >= since + VOTE_PATIENCE
                || !estate.can_hold(self.is_alone(estate), may_back))
    }

    /// Strikes off each voter that has become another incarnation, and then lists that.
    pub(super) async fn keep_roster(&self, estate: &Estate) {
        let change = |peer: &Peer| Some((peer.clone(), self.roster_change(estate, peer)?));
        loop {
            let next = self.node.runtime.until_some(|| estate.keepers.all().find_map(change));
            let (peer, entry) = next.await;
            self.reissue(estate, |ledger| {
                let roster = &mut ledger.membership.get_or_insert_default().roster;
                match entry {
                    Some(incarnation) => roster.insert(peer.to_string(), incarnation),
                    None => roster.remove(&peer.to_string()),
                };
            });
            if entry.is_some() {
                let what = format!("{peer} has been taught its votes, and counts");
                self.node.tell("voter-taught", &estate.name, what);
            } else {
                let what = format!("{peer} is not as it was, and counts for nothing until taught");
                self.node.warn("voter-changed", &estate.name, what);
            }
        }
    }

    /// What the roster should say of `peer` next, if that is not what it says.
    fn roster_change(&self, estate: &Estate, peer: &Peer) -> Option<Option<Uuid>> {
        let (ledger, incarnation) = (estate.ledger.borrow(), estate.acknowledger(peer)?);
        // While it cannot be done without, the listed one may yet answer again.
        let is_left =
            |other: &Peer| other != peer && !self.is_lost(other) && estate.counts(&ledger, other);
        match listed(&ledger, peer) {
            Some(listed) if listed == incarnation => None,
            Some(_) => estate.can_hold(self.is_alone(estate), is_left).then_some(None),
            None => self.has_counted(estate, &ledger.edition).then_some(Some(incarnation)),
        }
    }

    /// Issues editions that say nothing new, so that backups of the voters fall behind what others
    /// have seen. One comes as soon as a member falls silent, well before a vote against it, in
    /// case the witness and this node are both lost just after that vote.
    pub(super) async fn outdate_backups(&self, estate: &Estate) {
        let runtime = &self.node.runtime;
        let peers = || estate.keepers.all().chain([&Peer::Partner]);
        let silent = || peers().filter(|peer| self.silence(peer) > SUSPICION).count();
        loop {
            let (before, due) = (silent(), runtime.now() + REISSUE_PERIOD);
            while silent() == before && runtime.now() < due {
                self.next_tick().await;
            }
            self.reissue(estate, |_| {});
        }
    }
}
