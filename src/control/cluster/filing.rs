//! The holder's side of a vote: filing each version of the group record, and keeping the roster.

use uuid::Uuid;

use super::standby::SUSPICION;
use super::voters::listed;
use super::{Cluster, FailoverGroup, PATIENCE};
use crate::cluster::{Peer, Reply, Request};
use crate::control::records::Records;
use crate::format::group_record::{GroupRecord, Progress, RecordVersion};
use crate::time::Span;

/// Ticks for a vote to count, after which the other node is given its chance.
const VOTE_PATIENCE: u64 = 3 * PATIENCE;
/// Long, because etcd keeps every version of a key until it is compacted.
const REISSUE_PERIOD: Span = Span::minutes(10);

/// Notes all but the volumes, which the records have already.
pub fn note_version(records: &mut Records, group: &str, group_record: &GroupRecord) {
    let holding = records.held.entry(group.into()).or_default();
    holding.version.clone_from(&group_record.version);
    holding.voters.clone_from(&group_record.voters);
    holding.membership.clone_from(&group_record.membership);
}

impl FailoverGroup {
    pub(super) fn has_filed(&self, peer: &Peer, version: &RecordVersion) -> bool {
        self.filed.borrow().get(peer).is_some_and(|filed| filed.version >= *version)
    }

    /// The incarnation that has acknowledged a version of this holder's.
    fn acknowledger(&self, peer: &Peer) -> Option<Uuid> {
        self.filed.borrow().get(peer).map(|filed| filed.incarnation)
    }

    fn has_backed(&self, peer: &Peer, version: &RecordVersion) -> bool {
        self.has_filed(peer, version)
            && self.acknowledger(peer) == listed(&self.group_record.borrow(), peer)
    }
}

impl Cluster {
    /// Makes a new version of each group record that the records' next version changes.
    pub fn revise_group_records(&self) {
        let records = &mut *self.node.records.borrow_mut();
        for group in self.groups.iter().filter(|group| self.phase(group).is_held()) {
            let group_record = &mut *group.group_record.borrow_mut();
            if !records.volumes_of(&group.name).eq(&group_record.volumes) {
                let volumes = records.copy_volumes(&group.name);
                self.revise_sources(group_record, &volumes);
                group_record.volumes = volumes;
                group_record.version.number = group_record.version.number.saturating_add(1);
                note_version(records, &group.name, group_record);
                group.recorded_in.set(self.node.records_changed.get());
            }
        }
    }

    /// Makes a new version with the same volumes.
    pub(super) fn reissue(&self, group: &FailoverGroup, change: impl FnOnce(&mut GroupRecord)) {
        self.node.record_soon(|records| {
            let group_record = &mut *group.group_record.borrow_mut();
            change(group_record);
            group_record.version.number = group_record.version.number.saturating_add(1);
            note_version(records, &group.name, group_record);
        });
        group.recorded_in.set(self.node.records_changed.get());
    }

    pub(super) fn set_alone(&self, group: &FailoverGroup, alone: bool) {
        if alone != self.is_alone(group) {
            self.node.record_soon(|records| {
                records.held.entry(group.name.clone()).or_default().alone = alone;
            });
            group.rejoined_in.set(self.node.records_changed.get());
        }
    }

    /// A holder that would go on in the same term after a restart must first save each version.
    pub(super) fn must_save_first(&self, group: &FailoverGroup) -> bool {
        !group.voters.is_symmetric()
            || self.is_alone(group)
            || self.node.records_saved.get() < group.rejoined_in.get()
    }

    fn may_send(&self, group: &FailoverGroup) -> bool {
        self.node.records_saved.get() >= group.recorded_in.get() || !self.must_save_first(group)
    }

    fn has_counted(&self, group: &FailoverGroup, version: &RecordVersion) -> bool {
        group.can_hold(self.is_alone(group), |peer| group.has_backed(peer, version))
    }

    pub(super) async fn file(&self, group: &FailoverGroup, peer: &Peer) {
        // A group's identity reaches a site first, or a crash could leave the witness with one
        // that no member knows, and so takes for another cluster's.
        let may_have_it = || *peer != Peer::Witness || !group.filed.borrow().is_empty();
        let is_due = || {
            !group.has_filed(peer, &group.group_record.borrow().version)
                && may_have_it()
                && self.may_send(group)
                && !self.is_silent(peer)
                && !group.view(peer, |view| view.is_foreign)
                && self.why_lost(group).is_none()
        };
        loop {
            self.node.runtime.until(is_due).await;
            match self.send_group_record(group, peer).await {
                Some(filed) => drop(group.filed.borrow_mut().insert(peer.clone(), filed)),
                None => self.next_tick().await,
            }
            let version = group.group_record.borrow().version.clone();
            if group.voters.can_take(|peer| group.has_backed(peer, &version)) {
                self.set_alone(group, false);
            }
        }
    }

    async fn send_group_record(&self, group: &FailoverGroup, peer: &Peer) -> Option<Progress> {
        let group_record = group.group_record.borrow().clone();
        let (version, expected) =
            (group_record.version.clone(), self.expected(group, peer, &group_record));
        let request =
            Request::File { group: group.name.clone(), group_record, expected: Some(expected) };
        match self.ask(peer, request).await.ok()? {
            Reply::Voted(report) => {
                let filed = report.progress.clone();
                self.hear_vote(group, peer, report);
                (filed.version == version).then_some(filed)
            }
            Reply::Done => {
                Some(Progress { incarnation: Uuid::nil(), ballot: version.ballot.clone(), version })
            }
            Reply::Outranked(ballot) => {
                self.note_ballot(group, &ballot);
                None
            }
            _ => None,
        }
    }

    /// Waits until whoever takes the failover group next is sure to find its present group record, and says
    /// whether that came about. Every site that can store it gets it too, for a forced takeover.
    pub async fn await_filing(&self, group: &str) -> bool {
        let Ok(group) = self.group(group) else { return false };
        let version = group.group_record.borrow().version.clone();
        if self.waiting_since(group).is_none() {
            group.awaited.replace(Some((version.clone(), self.ticks.get())));
        }
        let deadline = self.ticks.get() + VOTE_PATIENCE;
        let is_done_with = |site: &Peer| {
            group.has_filed(site, &version) || self.is_silent(site) || group.is_unfit(site)
        };
        let verdict = || {
            if !self.phase(group).is_held() || *group.ballot.borrow() != version.ballot {
                return Some(false);
            }
            let is_spread =
                group.voters.sites.iter().all(is_done_with) || self.ticks.get() >= deadline;
            (is_spread && self.has_counted(group, &version)).then_some(true)
        };
        self.node.runtime.until_some(verdict).await
    }

    /// The tick since which a volume has been waiting for a vote to count.
    fn waiting_since(&self, group: &FailoverGroup) -> Option<u64> {
        let awaited = &mut *group.awaited.borrow_mut();
        awaited.take_if(|(version, _)| self.has_counted(group, version));
        awaited.as_ref().map(|&(_, since)| since)
    }

    /// A volume waits for a vote that will not count, and letting go could be of use.
    pub(super) fn is_stalled(&self, group: &FailoverGroup) -> bool {
        let Some(since) = self.waiting_since(group) else { return false };
        let voters = &group.voters;
        let may_back = |peer: &Peer| !self.is_lost(peer) && !group.is_unfit(peer);
        let nobody_could_take = !voters.has_witness && voters.sites.contains(&self.own_site());
        !nobody_could_take
            && (self.ticks.get() >= since + VOTE_PATIENCE
                || !group.can_hold(self.is_alone(group), may_back))
    }

    /// Strikes off each voter that has become another incarnation, and then lists that.
    pub(super) async fn keep_roster(&self, group: &FailoverGroup) {
        let change = |peer: &Peer| Some((peer.clone(), self.roster_change(group, peer)?));
        loop {
            let next = self.node.runtime.until_some(|| group.voters.all().find_map(change));
            let (peer, entry) = next.await;
            self.reissue(group, |group_record| {
                let roster = &mut group_record.membership.get_or_insert_default().roster;
                match entry {
                    Some(incarnation) => roster.insert(peer.to_string(), incarnation),
                    None => roster.remove(&peer.to_string()),
                };
            });
            if entry.is_some() {
                let what = format!("{peer} has been taught its votes, and counts");
                self.node.tell("voter-taught", &group.name, what);
            } else {
                let what = format!("{peer} is not as it was, and counts for nothing until taught");
                self.node.warn("voter-changed", &group.name, what);
            }
        }
    }

    /// What the roster should say of `peer` next, if that is not what it says.
    fn roster_change(&self, group: &FailoverGroup, peer: &Peer) -> Option<Option<Uuid>> {
        let (group_record, incarnation) = (group.group_record.borrow(), group.acknowledger(peer)?);
        // While it cannot be done without, the listed one may yet answer again.
        let is_left = |other: &Peer| {
            other != peer && !self.is_lost(other) && group.counts(&group_record, other)
        };
        match listed(&group_record, peer) {
            Some(listed) if listed == incarnation => None,
            Some(_) => group.can_hold(self.is_alone(group), is_left).then_some(None),
            None => self.has_counted(group, &group_record.version).then_some(Some(incarnation)),
        }
    }

    /// Issues versions that say nothing new, so that backups of the voters fall behind what others
    /// have seen. One comes as soon as a member falls silent, well before a vote against it, in
    /// case the witness and this node are both lost just after that vote.
    pub(super) async fn outdate_backups(&self, group: &FailoverGroup) {
        let runtime = &self.node.runtime;
        let peers = || group.voters.all().chain([&Peer::Partner]);
        let silent = || peers().filter(|peer| self.silence(peer) > SUSPICION).count();
        loop {
            let (before, due) = (silent(), runtime.now() + REISSUE_PERIOD);
            while silent() == before && runtime.now() < due {
                self.next_tick().await;
            }
            self.reissue(group, |_| {});
        }
    }
}
