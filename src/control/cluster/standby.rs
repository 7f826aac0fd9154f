//! When it is this node's turn to claim a failover group. Nothing here bears on safety.

use super::takeover::Basis;
use super::{Cluster, FailoverGroup, Force, PATIENCE, Wish};
use crate::cluster::{Peer, Stage};
use crate::format::group_record::{Ballot, Holding};

/// Ticks without a heartbeat after which a drive heartbeat is looked for elsewhere.
pub const SUSPICION: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bid {
    /// With the ballot that this node had, which nobody has outranked.
    Resume {
        alone: bool,
    },
    Take {
        why: &'static str,
    },
    Seize(Force),
}

impl FailoverGroup {
    /// After a forced takeover the holder is `alone`, and does without the witness.
    pub(super) fn can_hold(&self, alone: bool, agree: impl Fn(&Peer) -> bool) -> bool {
        if alone { self.voters.any_site(agree) } else { self.voters.can_hold(agree) }
    }
}

impl Cluster {
    pub(super) fn holders_silence(&self, group: &FailoverGroup) -> u64 {
        self.ticks.get() - group.alive_at.get()
    }

    pub(super) fn with_holding<T>(
        &self,
        group: &FailoverGroup,
        look: impl FnOnce(&Holding) -> T,
    ) -> T {
        look(self.node.records.borrow().held.get(&group.name).unwrap_or(&Holding::default()))
    }

    pub(super) fn is_alone(&self, group: &FailoverGroup) -> bool {
        self.with_holding(group, |holding| holding.alone)
    }

    /// Returns when this node holds the failover group.
    pub(super) async fn acquire(&self, group: &FailoverGroup) {
        loop {
            let (bid, basis) = self.node.runtime.until_some(|| self.plan(group)).await;
            group.released_at.set(None);
            let taken = match self.take(group, bid, basis).await {
                Err(Some(basis)) => self.take(group, bid, basis).await,
                taken => taken,
            };
            if matches!(bid, Bid::Seize(_)) {
                group.wish.set(None);
            }
            if taken.is_ok() {
                return;
            }
            self.next_tick().await;
        }
    }

    /// A claim deposes the holder, so none is made that the voters' last answers give no hope for.
    fn plan(&self, group: &FailoverGroup) -> Option<(Bid, Basis)> {
        let (bid, since) = self.bid(group)?;
        if matches!(bid, Bid::Seize(_)) {
            return Some((bid, Basis::Force));
        }
        let has_answered = |peer: &Peer| self.reaches(peer) && group.was_asked_since(peer, since);
        let answer = |peer: &Peer| group.fit_voter(peer).filter(|_| has_answered(peer));
        let basis = self.basis(group, bid, answer).filter(|_| self.can_file(group))?;
        // The votes are not given up while a voter that may remember them has yet to answer.
        let has_heard_all =
            || group.voters.all().all(|peer| has_answered(peer) || self.is_silent(peer));
        (basis == Basis::Quorum || has_heard_all()).then_some((bid, basis))
    }

    fn can_file(&self, group: &FailoverGroup) -> bool {
        !self.cannot_save.get() || !self.must_save_first(group)
    }

    /// Whether a claim would succeed now.
    pub(super) fn could_take(&self, group: &FailoverGroup) -> bool {
        let bid = Bid::Take { why: "" };
        let answer = |peer: &Peer| group.fit_voter(peer).filter(|_| self.reaches(peer));
        self.can_file(group) && self.basis(group, bid, answer).is_some()
    }

    /// With the tick since which a voter must have been asked, for its answer to be recent enough.
    fn bid(&self, group: &FailoverGroup) -> Option<(Bid, u64)> {
        let (now, me, ballot) = (self.ticks.get(), &self.config.node, group.ballot.borrow());
        if group.group_record.borrow().version.ballot < *ballot {
            group.released_at.set(None);
        }
        let mut since = now.saturating_sub(PATIENCE);
        let bid = if self.leaving.get() || self.node.stopping.get() {
            return None;
        } else if let Some(Wish::Seize(force)) = group.wish.get() {
            Bid::Seize(force)
        } else if group.released_at.get().is_some_and(|at| now < at + PATIENCE) {
            return None;
        } else if self.may_resume(group, &ballot) {
            Bid::Resume { alone: self.is_alone(group) }
        } else if ballot.holder == *me || (ballot.term == 0 && group.name == *me) {
            Bid::Take { why: "nobody else does" }
        } else if self.partners_stage(group) == Some(Stage::Released) {
            Bid::Take { why: "they were handed over" }
        } else if ballot.term > 0 && self.holders_silence(group) >= PATIENCE {
            // Each voter has had the time to show a drive heartbeat.
            since = since.max(group.alive_at.get() + PATIENCE - SUSPICION);
            Bid::Take { why: "their holder is silent" }
        } else if self.could_serve_more(group) {
            Bid::Take { why: "their holder does not reach a current plex" }
        } else {
            return None;
        };
        Some((bid, since))
    }

    /// A term is taken up again after a restart only where a new one would take more voters, as
    /// only there has the holder saved each version before it sent that out.
    fn may_resume(&self, group: &FailoverGroup, ballot: &Ballot) -> bool {
        ballot.holder == self.config.node
            && self.with_holding(group, |holding| holding.version.ballot == *ballot)
            && (group.group_record.borrow().version.ballot == *ballot
                || !group.voters.is_symmetric()
                || self.is_alone(group))
    }
}
