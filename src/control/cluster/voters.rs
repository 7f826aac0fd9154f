//! Watching an estate's voters: what each holds, whether it can save, and whether it counts.

use std::rc::Rc;

use uuid::Uuid;

use super::standby::SUSPICION;
use super::{Cluster, Estate, PATIENCE};
use crate::cluster::{Expected, Known, Peer, Reply, Report, Request, voter};
use crate::control::census::Phase;
use crate::format::ledger::{Holding, Ledger, Progress};

const INCARNATIONS_KEPT: usize = 8;
const PROBE_TICKS: u64 = PATIENCE / 2;

/// Who answered under a voter's name.
#[derive(Clone, Copy)]
pub struct Voter {
    pub incarnation: Uuid,
    pub has_ledger: bool,
}

impl Voter {
    pub fn counts(self, ledger: &Ledger, peer: &Peer) -> bool {
        if ledger.membership.is_none() {
            return self.has_ledger;
        }
        listed(ledger, peer) == Some(self.incarnation)
            && (self.has_ledger || !self.incarnation.is_nil())
    }
}

/// The incarnation that counts as `peer`.
pub fn listed(ledger: &Ledger, peer: &Peer) -> Option<Uuid> {
    let roster = &ledger.membership.as_ref()?.roster;
    roster.iter().find(|(name, _)| peer.is_named(name)).map(|(_, &incarnation)| incarnation)
}

/// One voter, as it last answered.
#[derive(Default)]
pub struct View {
    incarnation: Option<Uuid>,
    /// `None` for a site of the first release.
    ledger: Option<Rc<Ledger>>,
    pub is_foreign: bool,
    /// Why it cannot store a vote.
    pub fault: Option<String>,
    /// The tick at which the last look that it answered was sent.
    asked: Option<u64>,
    /// Counts its votes, so that a look which one has overtaken can be told.
    votes: u64,
    /// The incarnations that looks have found, the latest last.
    history: Vec<Uuid>,
    /// The tick at which a look last found one that had given way to another.
    pub alternated_at: Option<u64>,
    /// The witness's URLs lead to different stores.
    pub is_split: bool,
}

impl View {
    fn voter(&self) -> Option<Voter> {
        let has_ledger = self.ledger.as_ref().is_none_or(|ledger| ledger.is_issued());
        self.incarnation
            .filter(|_| !self.is_foreign)
            .map(|incarnation| Voter { incarnation, has_ledger })
    }

    fn note_first_release(&mut self) {
        (self.incarnation, self.ledger) = (Some(Uuid::nil()), None);
        (self.is_foreign, self.fault) = (false, None);
    }

    fn note_look(&mut self, incarnation: Uuid, tick: u64) {
        if incarnation.is_nil() || self.history.last() == Some(&incarnation) {
            return;
        } else if self.history.contains(&incarnation) {
            self.alternated_at = Some(tick);
        }
        self.history.push(incarnation);
        self.history.drain(..self.history.len().saturating_sub(INCARNATIONS_KEPT));
    }
}

impl Estate {
    pub(super) fn view<T>(&self, peer: &Peer, look: impl FnOnce(&View) -> T) -> T {
        look(self.views.borrow().get(peer).unwrap_or(&View::default()))
    }

    fn change_view<T>(&self, peer: &Peer, change: impl FnOnce(&mut View) -> T) -> T {
        change(self.views.borrow_mut().entry(peer.clone()).or_default())
    }

    /// It has answered, and not as a voter of another cluster.
    pub(super) fn is_ours(&self, peer: &Peer) -> bool {
        self.view(peer, View::voter).is_some()
    }

    pub(super) fn is_unfit(&self, peer: &Peer) -> bool {
        self.view(peer, |view| view.is_foreign || view.fault.is_some())
    }

    /// `None` unless it has answered, and could vote.
    pub(super) fn fit_voter(&self, peer: &Peer) -> Option<Voter> {
        self.view(peer, View::voter).filter(|_| !self.is_unfit(peer))
    }

    pub(super) fn counts(&self, ledger: &Ledger, peer: &Peer) -> bool {
        self.view(peer, View::voter).is_some_and(|voter| voter.counts(ledger, peer))
    }

    pub(super) fn was_asked_since(&self, peer: &Peer, tick: u64) -> bool {
        self.view(peer, |view| view.asked >= Some(tick))
    }

    /// Says whether it is the newest so far.
    pub(super) fn learn(&self, ledger: &Rc<Ledger>) -> bool {
        let is_news = ledger.supersedes(&self.newest.borrow());
        if is_news {
            self.newest.replace(ledger.clone());
        }
        is_news
    }

    fn is_foreign(&self, peer: &Peer, theirs: &Ledger) -> bool {
        let (newest, held) = (self.newest.borrow(), self.ledger.borrow());
        let ours = if held.supersedes(&newest) { &*held } else { &**newest };
        (ours.group().is_none() || ours.group() != theirs.group())
            && (ours.disowns(theirs)
                || (*peer == Peer::Witness && voter::is_taken(theirs, &ours.lineage())))
    }
}

impl Cluster {
    pub(super) async fn watch(self: Rc<Self>, index: usize, peer: Peer) {
        loop {
            let tick = self.ticks.get();
            self.look(&self.estates[index], &peer).await;
            self.node.runtime.until(|| self.ticks.get() > tick).await;
        }
    }

    async fn look(&self, estate: &Estate, peer: &Peer) {
        let (tick, votes) = (self.ticks.get(), estate.view(peer, |view| view.votes));
        let for_pulse =
            self.phase(estate) == Phase::Standby && self.holders_silence(estate) >= SUSPICION;
        let cached = estate.view(peer, |view| {
            view.incarnation.zip(view.ledger.as_ref().map(|ledger| ledger.edition.clone()))
        });
        let known = Some(Known { seen: self.seen(estate, peer), cached });
        let request = Request::Look { estate: estate.name.clone(), for_pulse, known };
        let Ok(Reply::Seen { title, pulse, report }) = self.ask(peer, request).await else {
            return;
        };
        if estate.view(peer, |view| view.votes) == votes {
            match report {
                Some(report) => self.hear_look(estate, peer, report),
                None => estate.change_view(peer, View::note_first_release),
            }
            let incarnation = estate.view(peer, |view| view.incarnation);
            estate.filed.borrow_mut().retain(|voter, filed| {
                voter != peer || (Some(filed.incarnation) == incarnation && filed.title <= title)
            });
        }
        estate.change_view(peer, |view| view.asked = Some(tick));
        if estate.is_ours(peer) {
            self.note_title(estate, &title);
            pulse.into_iter().for_each(|pulse| self.note_pulse(estate, pulse));
        }
    }

    fn hear_look(&self, estate: &Estate, peer: &Peer, report: Report) {
        estate.change_view(peer, |view| {
            view.note_look(report.progress.incarnation, self.ticks.get());
            if *peer != Peer::Witness {
                view.fault = report.cannot_save.then(|| {
                    "its state_dir cannot be written; make room there, or repair it".into()
                });
            }
        });
        self.hear_report(estate, peer, report);
    }

    pub(super) fn hear_vote(&self, estate: &Estate, peer: &Peer, report: Report) {
        estate.change_view(peer, |view| view.votes += 1);
        self.hear_report(estate, peer, report);
    }

    fn hear_report(&self, estate: &Estate, peer: &Peer, report: Report) {
        estate.change_view(peer, |view| {
            view.incarnation = Some(report.progress.incarnation);
            view.ledger = report.ledger.map(Rc::from).or(view.ledger.take());
        });
        self.weigh_ledger(estate, peer);
        if estate.is_ours(peer) && *peer != self.own_site() {
            self.remember(estate, peer, report.progress);
        }
    }

    /// Such a site shows its ledger only in a grant. Otherwise it is taken to have one.
    pub(super) fn hear_first_release_grant(
        &self,
        estate: &Estate,
        peer: &Peer,
        ledger: Ledger,
    ) -> Option<Voter> {
        estate.change_view(peer, |view| view.ledger = Some(Rc::new(ledger)));
        self.weigh_ledger(estate, peer);
        let voter = estate.fit_voter(peer).map(|it| Voter { incarnation: Uuid::nil(), ..it });
        estate.change_view(peer, View::note_first_release);
        voter
    }

    /// Learns from the voter's ledger, unless that is another cluster's.
    fn weigh_ledger(&self, estate: &Estate, peer: &Peer) {
        let ledger = estate.view(peer, |view| view.ledger.clone());
        let is_foreign = ledger.as_ref().is_some_and(|ledger| estate.is_foreign(peer, ledger));
        estate.change_view(peer, |view| view.is_foreign = is_foreign);
        let Some(ledger) = ledger.filter(|ledger| !is_foreign && estate.learn(ledger)) else {
            return;
        };
        self.note_title(estate, &ledger.edition.title);
        // It is as if the holder's own message had come late. A forced takeover then knows of it.
        if ledger.membership.is_some() && estate.keepers.sites.contains(&self.own_site()) {
            self.change_deed(estate, |deed| {
                if deed.admit(&ledger.edition.title).is_ok() {
                    deed.file(Ledger::clone(&ledger));
                }
            });
        }
    }

    fn seen(&self, estate: &Estate, peer: &Peer) -> Vec<Progress> {
        let of_peer = |holding: &Holding| holding.seen.get(&peer.to_string()).cloned();
        self.with_holding(estate, of_peer).unwrap_or_default()
    }

    pub(super) fn expected(&self, estate: &Estate, peer: &Peer, ledger: &Ledger) -> Expected {
        Expected { seen: self.seen(estate, peer), lineage: ledger.lineage() }
    }

    /// Keeps the most that each incarnation has shown, so that a restored one is found out.
    pub(super) fn remember(&self, estate: &Estate, peer: &Peer, mut now: Progress) {
        let mut seen = self.seen(estate, peer);
        if let Some(index) = seen.iter().position(|old| old.incarnation == now.incarnation) {
            let old = seen.remove(index);
            if now.title <= old.title && now.edition <= old.edition {
                return;
            }
            (now.title, now.edition) = (now.title.max(old.title), now.edition.max(old.edition));
        } else if now.incarnation.is_nil() {
            return;
        }
        seen.push(now);
        seen.drain(..seen.len().saturating_sub(INCARNATIONS_KEPT));
        self.node.record_soon(|records| {
            records
                .held
                .entry(estate.name.clone())
                .or_default()
                .seen
                .insert(peer.to_string(), seen);
        });
    }

    /// A witness that is full still answers looks, and would be found out only by a takeover.
    pub(super) async fn probe_witness(self: Rc<Self>, index: usize) {
        let estate = &self.estates[index];
        loop {
            let (tick, (fulfil, answer)) = (self.ticks.get(), self.node.promise());
            let request = Request::Probe { estate: estate.name.clone() };
            // It bypasses `ask`, because a failure here is no silence.
            self.network.ask(&Peer::Witness, request, Box::new(fulfil));
            let answer = answer.await;
            let due = tick + if matches!(answer, Ok(Reply::Done)) { PROBE_TICKS } else { 1 };
            estate.change_view(&Peer::Witness, |view| {
                view.is_split = matches!(answer, Ok(Reply::Refused(_)));
                view.fault = answer.err();
            });
            self.node.runtime.until(|| self.ticks.get() >= due).await;
        }
    }
}
