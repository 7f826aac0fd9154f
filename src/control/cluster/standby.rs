//! When it is this node's turn to claim an estate. Nothing here bears on safety.

use super::takeover::Basis;
use super::{Cluster, Estate, Force, PATIENCE, Wish};
use crate::cluster::{Peer, Stage};
use crate::format::ledger::{Holding, Title};

/// Ticks without a heartbeat after which a pulse is looked for elsewhere.
pub const SUSPICION: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bid {
    /// With the title that this node had, which nobody has outranked.
    Resume {
        alone: bool,
    },
    Take {
        why: &'static str,
    },
    Seize(Force),
}

impl Estate {
    /// After a forced takeover the holder is `alone`, and does without the witness.
    pub(super) fn can_hold(&self, alone: bool, agree: impl Fn(&Peer) -> bool) -> bool {
        if alone { self.keepers.any_site(agree) } else { self.keepers.can_hold(agree) }
    }
}

impl Cluster {
    pub(super) fn holders_silence(&self, estate: &Estate) -> u64 {
        self.ticks.get() - estate.alive_at.get()
    }

    pub(super) fn with_holding<T>(&self, estate: &Estate, look: impl FnOnce(&Holding) -> T) -> T {
        look(self.node.records.borrow().held.get(&estate.name).unwrap_or(&Holding::default()))
    }

    pub(super) fn is_alone(&self, estate: &Estate) -> bool {
        self.with_holding(estate, |holding| holding.alone)
    }

    /// Returns when this node holds the estate.
    pub(super) async fn acquire(&self, estate: &Estate) {
        loop {
            let (bid, basis) = self.node.runtime.until_some(|| self.plan(estate)).await;
            estate.released_at.set(None);
            let taken = match self.take(estate, bid, basis).await {
                Err(Some(basis)) => self.take(estate, bid, basis).await,
                taken => taken,
            };
            if matches!(bid, Bid::Seize(_)) {
                estate.wish.set(None);
            }
            if taken.is_ok() {
                return;
            }
            self.next_tick().await;
        }
    }

    /// A claim deposes the holder, so none is made that the voters' last answers give no hope for.
    fn plan(&self, estate: &Estate) -> Option<(Bid, Basis)> {
        let (bid, since) = self.bid(estate)?;
        if matches!(bid, Bid::Seize(_)) {
            return Some((bid, Basis::Force));
        }
        let has_answered = |peer: &Peer| self.reaches(peer) && estate.was_asked_since(peer, since);
        let answer = |peer: &Peer| estate.fit_voter(peer).filter(|_| has_answered(peer));
        let basis = self.basis(estate, bid, answer).filter(|_| self.can_file(estate))?;
        // The votes are not given up while a voter that may remember them has yet to answer.
        let has_heard_all =
            || estate.keepers.all().all(|peer| has_answered(peer) || self.is_silent(peer));
        (basis == Basis::Quorum || has_heard_all()).then_some((bid, basis))
    }

    fn can_file(&self, estate: &Estate) -> bool {
        !self.cannot_save.get() || !self.must_save_first(estate)
    }

    /// Whether a claim would succeed now.
    pub(super) fn could_take(&self, estate: &Estate) -> bool {
        let bid = Bid::Take { why: "" };
        let answer = |peer: &Peer| estate.fit_voter(peer).filter(|_| self.reaches(peer));
        self.can_file(estate) && self.basis(estate, bid, answer).is_some()
    }

    /// With the tick since which a voter must have been asked, for its answer to be recent enough.
    fn bid(&self, estate: &Estate) -> Option<(Bid, u64)> {
        let (now, me, title) = (self.ticks.get(), &self.config.node, estate.title.borrow());
        if estate.ledger.borrow().edition.title < *title {
            estate.released_at.set(None);
        }
        let mut since = now.saturating_sub(PATIENCE);
        let bid = if self.leaving.get() || self.node.stopping.get() {
            return None;
        } else if let Some(Wish::Seize(force)) = estate.wish.get() {
            Bid::Seize(force)
        } else if estate.released_at.get().is_some_and(|at| now < at + PATIENCE) {
            return None;
        } else if self.may_resume(estate, &title) {
            Bid::Resume { alone: self.is_alone(estate) }
        } else if title.holder == *me || (title.epoch == 0 && estate.name == *me) {
            Bid::Take { why: "nobody else does" }
        } else if self.partners_stage(estate) == Some(Stage::Released) {
            Bid::Take { why: "they were handed over" }
        } else if title.epoch > 0 && self.holders_silence(estate) >= PATIENCE {
            // Each keeper has had the time to show a pulse.
            since = since.max(estate.alive_at.get() + PATIENCE - SUSPICION);
            Bid::Take { why: "their holder is silent" }
        } else if self.could_serve_more(estate) {
            Bid::Take { why: "their holder does not reach a current plex" }
        } else {
            return None;
        };
        Some((bid, since))
    }

    /// A term is taken up again after a restart only where a new one would take more voters, as
    /// only there has the holder saved each edition before it sent that out.
    fn may_resume(&self, estate: &Estate, title: &Title) -> bool {
        title.holder == self.config.node
            && self.with_holding(estate, |holding| holding.edition.title == *title)
            && (estate.ledger.borrow().edition.title == *title
                || !estate.keepers.is_symmetric()
                || self.is_alone(estate))
    }
}
