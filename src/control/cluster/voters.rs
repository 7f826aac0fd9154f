//! Watching a failover group's voters: what each holds, whether it can save, and whether it counts.

use std::rc::Rc;

use uuid::Uuid;

use super::standby::SUSPICION;
use super::{Cluster, FailoverGroup, PATIENCE};
use crate::cluster::{Expected, Known, Peer, Reply, Report, Request, voter};
use crate::control::discovery::Phase;
use crate::format::group_record::{GroupRecord, Holding, Progress};

const INCARNATIONS_KEPT: usize = 8;
const PROBE_TICKS: u64 = PATIENCE / 2;

/// Who answered under a voter's name.
#[derive(Clone, Copy)]
pub struct Voter {
    pub incarnation: Uuid,
    pub has_group_record: bool,
}

impl Voter {
    pub fn counts(self, group_record: &GroupRecord, peer: &Peer) -> bool {
        if group_record.membership.is_none() {
            return self.has_group_record;
        }
        listed(group_record, peer) == Some(self.incarnation)
            && (self.has_group_record || !self.incarnation.is_nil())
    }
}

/// The incarnation that counts as `peer`.
pub fn listed(group_record: &GroupRecord, peer: &Peer) -> Option<Uuid> {
    let roster = &group_record.membership.as_ref()?.roster;
    roster.iter().find(|(name, _)| peer.is_named(name)).map(|(_, &incarnation)| incarnation)
}

/// One voter, as it last answered.
#[derive(Default)]
pub struct View {
    incarnation: Option<Uuid>,
    /// `None` for a site of the first release.
    group_record: Option<Rc<GroupRecord>>,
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
        let has_group_record =
            self.group_record.as_ref().is_none_or(|group_record| group_record.is_issued());
        self.incarnation
            .filter(|_| !self.is_foreign)
            .map(|incarnation| Voter { incarnation, has_group_record })
    }

    fn note_first_release(&mut self) {
        (self.incarnation, self.group_record) = (Some(Uuid::nil()), None);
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

impl FailoverGroup {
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

    pub(super) fn counts(&self, group_record: &GroupRecord, peer: &Peer) -> bool {
        self.view(peer, View::voter).is_some_and(|voter| voter.counts(group_record, peer))
    }

    pub(super) fn was_asked_since(&self, peer: &Peer, tick: u64) -> bool {
        self.view(peer, |view| view.asked >= Some(tick))
    }

    /// Says whether it is the newest so far.
    pub(super) fn learn(&self, group_record: &Rc<GroupRecord>) -> bool {
        let is_news = group_record.supersedes(&self.newest.borrow());
        if is_news {
            self.newest.replace(group_record.clone());
        }
        is_news
    }

    fn is_foreign(&self, peer: &Peer, theirs: &GroupRecord) -> bool {
        let (newest, held) = (self.newest.borrow(), self.group_record.borrow());
        let ours = if held.supersedes(&newest) { &*held } else { &**newest };
        (ours.group_id().is_none() || ours.group_id() != theirs.group_id())
            && (ours.disowns(theirs)
                || (*peer == Peer::Witness && voter::is_taken(theirs, &ours.lineage())))
    }
}

impl Cluster {
    pub(super) async fn watch(self: Rc<Self>, index: usize, peer: Peer) {
        loop {
            let tick = self.ticks.get();
            self.look(&self.groups[index], &peer).await;
            self.node.runtime.until(|| self.ticks.get() > tick).await;
        }
    }

    async fn look(&self, group: &FailoverGroup, peer: &Peer) {
        let (tick, votes) = (self.ticks.get(), group.view(peer, |view| view.votes));
        let for_heartbeat =
            self.phase(group) == Phase::Standby && self.holders_silence(group) >= SUSPICION;
        let cached = group.view(peer, |view| {
            view.incarnation
                .zip(view.group_record.as_ref().map(|group_record| group_record.version.clone()))
        });
        let known = Some(Known { seen: self.seen(group, peer), cached });
        let request = Request::Look { group: group.name.clone(), for_heartbeat, known };
        let Ok(Reply::Seen { ballot, heartbeat, report }) = self.ask(peer, request).await else {
            return;
        };
        if group.view(peer, |view| view.votes) == votes {
            match report {
                Some(report) => self.hear_look(group, peer, report),
                None => group.change_view(peer, View::note_first_release),
            }
            let incarnation = group.view(peer, |view| view.incarnation);
            group.filed.borrow_mut().retain(|voter, filed| {
                voter != peer || (Some(filed.incarnation) == incarnation && filed.ballot <= ballot)
            });
        }
        group.change_view(peer, |view| view.asked = Some(tick));
        if group.is_ours(peer) {
            self.note_ballot(group, &ballot);
            heartbeat.into_iter().for_each(|heartbeat| self.note_heartbeat(group, heartbeat));
        }
    }

    fn hear_look(&self, group: &FailoverGroup, peer: &Peer, report: Report) {
        group.change_view(peer, |view| {
            view.note_look(report.progress.incarnation, self.ticks.get());
            if *peer != Peer::Witness {
                view.fault = report.cannot_save.then(|| {
                    "its state_dir cannot be written; make room there, or repair it".into()
                });
            }
        });
        self.hear_report(group, peer, report);
    }

    pub(super) fn hear_vote(&self, group: &FailoverGroup, peer: &Peer, report: Report) {
        group.change_view(peer, |view| view.votes += 1);
        self.hear_report(group, peer, report);
    }

    fn hear_report(&self, group: &FailoverGroup, peer: &Peer, report: Report) {
        group.change_view(peer, |view| {
            view.incarnation = Some(report.progress.incarnation);
            view.group_record = report.group_record.map(Rc::from).or(view.group_record.take());
        });
        self.weigh_group_record(group, peer);
        if group.is_ours(peer) && *peer != self.own_site() {
            self.remember(group, peer, report.progress);
        }
    }

    /// Such a site shows its group record only in a grant. Otherwise it is taken to have one.
    pub(super) fn hear_first_release_grant(
        &self,
        group: &FailoverGroup,
        peer: &Peer,
        group_record: GroupRecord,
    ) -> Option<Voter> {
        group.change_view(peer, |view| view.group_record = Some(Rc::new(group_record)));
        self.weigh_group_record(group, peer);
        let voter = group.fit_voter(peer).map(|it| Voter { incarnation: Uuid::nil(), ..it });
        group.change_view(peer, View::note_first_release);
        voter
    }

    /// Learns from the voter's group record, unless that is another cluster's.
    fn weigh_group_record(&self, group: &FailoverGroup, peer: &Peer) {
        let group_record = group.view(peer, |view| view.group_record.clone());
        let is_foreign =
            group_record.as_ref().is_some_and(|group_record| group.is_foreign(peer, group_record));
        group.change_view(peer, |view| view.is_foreign = is_foreign);
        let Some(group_record) =
            group_record.filter(|group_record| !is_foreign && group.learn(group_record))
        else {
            return;
        };
        self.note_ballot(group, &group_record.version.ballot);
        // It is as if the holder's own message had come late. A forced takeover then knows of it.
        if group_record.membership.is_some() && group.voters.sites.contains(&self.own_site()) {
            self.change_promise(group, |promise| {
                if promise.admit(&group_record.version.ballot).is_ok() {
                    promise.file(GroupRecord::clone(&group_record));
                }
            });
        }
    }

    fn seen(&self, group: &FailoverGroup, peer: &Peer) -> Vec<Progress> {
        let of_peer = |holding: &Holding| holding.seen.get(&peer.to_string()).cloned();
        self.with_holding(group, of_peer).unwrap_or_default()
    }

    pub(super) fn expected(
        &self,
        group: &FailoverGroup,
        peer: &Peer,
        group_record: &GroupRecord,
    ) -> Expected {
        Expected { seen: self.seen(group, peer), lineage: group_record.lineage() }
    }

    /// Keeps the most that each incarnation has shown, so that a restored one is found out.
    pub(super) fn remember(&self, group: &FailoverGroup, peer: &Peer, mut now: Progress) {
        let mut seen = self.seen(group, peer);
        if let Some(index) = seen.iter().position(|old| old.incarnation == now.incarnation) {
            let old = seen.remove(index);
            if now.ballot <= old.ballot && now.version <= old.version {
                return;
            }
            (now.ballot, now.version) = (now.ballot.max(old.ballot), now.version.max(old.version));
        } else if now.incarnation.is_nil() {
            return;
        }
        seen.push(now);
        seen.drain(..seen.len().saturating_sub(INCARNATIONS_KEPT));
        self.node.record_soon(|records| {
            records.held.entry(group.name.clone()).or_default().seen.insert(peer.to_string(), seen);
        });
    }

    /// A witness that is full still answers looks, and would be found out only by a takeover.
    pub(super) async fn probe_witness(self: Rc<Self>, index: usize) {
        let group = &self.groups[index];
        loop {
            let (tick, (fulfil, answer)) = (self.ticks.get(), self.node.oneshot());
            let request = Request::Probe { group: group.name.clone() };
            // It bypasses `ask`, because a failure here is no silence.
            self.network.ask(&Peer::Witness, request, Box::new(fulfil));
            let answer = answer.await;
            let due = tick + if matches!(answer, Ok(Reply::Done)) { PROBE_TICKS } else { 1 };
            group.change_view(&Peer::Witness, |view| {
                view.is_split = matches!(answer, Ok(Reply::Refused(_)));
                view.fault = answer.err();
            });
            self.node.runtime.until(|| self.ticks.get() >= due).await;
        }
    }
}
