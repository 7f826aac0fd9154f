//! Claiming a failover group (an *estate*), and why no takeover serves old data.
//!
//! # What must hold
//!
//! A node serves a volume only from members that have every acknowledged write. A write that misses
//! a member is acknowledged only after a vote that says so has *counted*. It is therefore enough
//! that each new holder finds every vote that counted, and that no earlier holder can make another
//! count. Reads and writes in flight are fenced at the drives; see `site` and `volume::confirm`.
//!
//! # Voters that remember
//!
//! Each voter keeps the highest term (*title*) that it has seen, and the newest group record
//! (*ledger*). A claim raises the term at a quorum and adopts the newest record that it finds. An
//! edition counts once a quorum has stored it. The two quorums share a voter, which either shows
//! the edition to the claimant or refuses it to the old holder.
//!
//! # Voters that forget
//!
//! That argument needs the shared voter to be the same one both times, with its memory whole. So a
//! voter is known by a random *incarnation* that is stored with its deed, and the record's *roster*
//! lists the incarnations that count. Four rules keep the argument standing.
//!
//! 1. A voter that may have forgotten draws a new incarnation. One that is wiped or replaced has
//!    none. One that is restored is found out by what nodes have seen of it, which they keep and
//!    send with each request, and a site by its own drives' mailboxes too.
//! 2. A grant counts only if the newest record that the claimant knows lists its incarnation. An
//!    acknowledgement counts only if the holder's record does.
//! 3. A holder may strike a voter off at any time, but lists an incarnation only after an edition
//!    of its own term that lacks that voter has counted. A deposed holder cannot get that far, so
//!    it cannot teach a blank voter its own obsolete term.
//! 4. A voter with the record of another group is neither believed nor written to.
//!
//! Suppose that a claimant adopts record L, and that C is the first later edition to count without
//! its knowledge. Their quorums share a voter's name. If that is one incarnation, it would have
//! shown C or refused it. If it is two, then by rule 3 an edition counted after L and before C, and
//! C was not the first. So there is no such C.
//!
//! # When too few remember
//!
//! Then nothing shows that the newest record to be found is the newest. It is adopted without its
//! votes, and each volume must be proven by its drives: it starts only if every member that might
//! have gone on alone is present, and so fenced. That is safe whoever tries it, but it deposes the
//! holder, so it is tried only when nobody else can be serving: when every site grants the claim,
//! or when the last holder finds a volume wholly at sites that count.
//!
//! # What this does not cover
//!
//! - A voter that is restored to a state no older than anything the claimant has seen of it looks
//!   like one that merely missed the later messages, which is a fault that must be ridden out.
//! - A forced takeover sets the quorum aside, on the operator's word.
//! - A record of the first release has no roster. Any voter that has some record counts for it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::standby::Bid;
use super::voters::Voter;
use super::{Cluster, Estate};
use crate::cluster::{Peer, Reply, Request};
use crate::control::runtime::join_all;
use crate::format::ledger::{Edition, Existence, Ledger, Membership, Title};

const DISASTER: &str = "the operator declared a disaster";

/// Why a claim may go ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    Quorum,
    EverySite,
    /// A volume is current only at sites that count, and they and the witness answer.
    SoleCopy,
    Force,
}

impl Basis {
    /// Without a quorum, a new term must outrank those that the claimant has not heard of.
    fn leap(self) -> u64 {
        match self {
            Self::Quorum => 1,
            Self::SoleCopy => 1_000,
            Self::EverySite => 10_000,
            Self::Force => 1_000_000,
        }
    }
}

impl Estate {
    /// The config names other keepers than the newest ledger does.
    pub(super) fn has_new_keepers(&self) -> bool {
        let before = &self.newest.borrow().keepers;
        !before.is_empty() && *before != self.keepers.names()
    }
}

type Grants<'a> = BTreeMap<&'a Peer, Voter>;

impl Cluster {
    /// What the voters that `answer` amount to, by the newest record that this node knows.
    pub(super) fn basis(
        &self,
        estate: &Estate,
        bid: Bid,
        answer: impl Fn(&Peer) -> Option<Voter>,
    ) -> Option<Basis> {
        let (ledger, keepers) = (estate.newest.borrow(), &estate.keepers);
        let answers = |peer: &Peer| answer(peer).is_some();
        let counts = |peer: &Peer| answer(peer).is_some_and(|voter| voter.counts(&ledger, peer));
        let has_quorum = match bid {
            Bid::Seize(_) => return keepers.any_site(answers).then_some(Basis::Force),
            Bid::Resume { alone } => estate.can_hold(alone, counts),
            Bid::Take { .. } => keepers.can_take(counts),
        };
        if has_quorum {
            Some(Basis::Quorum)
        } else if keepers.sites.iter().all(answers) {
            Some(Basis::EverySite)
        } else {
            let was_holder = ledger.edition.title.holder == self.config.node;
            (was_holder && keepers.can_take(answers) && self.has_sole_copy(&ledger, counts))
                .then_some(Basis::SoleCopy)
        }
    }

    /// Makes this node the holder. A claim that comes to another basis than the one for which its
    /// term was chosen fails with that basis.
    pub(super) async fn take(
        &self,
        estate: &Estate,
        bid: Bid,
        basis: Basis,
    ) -> Result<(), Option<Basis>> {
        let known = estate.title.borrow().clone();
        let is_first = basis == Basis::EverySite && !estate.newest.borrow().is_issued();
        let epoch = known.epoch.saturating_add(if is_first { 1 } else { basis.leap() });
        let title = match (bid, basis) {
            (Bid::Resume { .. }, Basis::Quorum) => known,
            _ => Title { epoch, holder: self.config.node.clone() },
        };
        let grants = self.claim(estate, &title, bid).await.ok_or(None)?;
        let granted = self.basis(estate, bid, |peer| grants.get(peer).copied());
        if granted != Some(basis) {
            return Err(granted);
        } else if basis != Basis::Force && self.awaits_everybody(estate, &grants) {
            return Err(None);
        }
        let ledger = self.succeed(estate, title, bid, basis, &grants);
        self.adopt(estate, ledger, bid, basis);
        Ok(())
    }

    /// The witness is asked first and this site last, so that a claim which fails elsewhere costs
    /// the holder none of its drives here.
    async fn claim<'a>(&self, estate: &'a Estate, title: &Title, bid: Bid) -> Option<Grants<'a>> {
        let round_of =
            |peer: &Peer| u8::from(*peer != Peer::Witness) + u8::from(*peer == self.own_site());
        let mut grants = Grants::new();
        for round in 0..3 {
            let is_due = |peer: &&Peer| round_of(peer) == round && !estate.is_unfit(peer);
            let ask = async |peer| Some((peer, self.ask_grant(estate, peer, title).await?));
            let answers = join_all(estate.keepers.all().filter(is_due).map(ask)).await;
            grants.extend(answers.into_iter().flatten());
            let may_grant = |peer: &Peer| match grants.get(peer) {
                None if round_of(peer) > round => estate.fit_voter(peer),
                grant => grant.copied(),
            };
            if *estate.title.borrow() > *title || self.basis(estate, bid, may_grant).is_none() {
                return None;
            }
        }
        Some(grants)
    }

    async fn ask_grant(&self, estate: &Estate, peer: &Peer, title: &Title) -> Option<Voter> {
        let expected = Some(self.expected(estate, peer, &estate.newest.borrow()));
        let request =
            Request::Claim { estate: estate.name.clone(), title: title.clone(), expected };
        match self.ask_unless_silent(peer, request).await.ok()? {
            Reply::Voted(report) => {
                self.hear_vote(estate, peer, report);
                estate.fit_voter(peer)
            }
            Reply::Granted(ledger) => self.hear_first_release_grant(estate, peer, ledger),
            Reply::Outranked(higher) => {
                self.note_title(estate, &higher);
                None
            }
            _ => None,
        }
    }

    /// Quorums under two configs need not meet, so a change of keepers takes everybody.
    fn awaits_everybody(&self, estate: &Estate, grants: &Grants) -> bool {
        let is_unanimous = self.reaches(&Peer::Partner)
            && estate.keepers.sites.iter().all(|site| grants.contains_key(site));
        estate.has_new_keepers() && !is_unanimous
    }

    /// The first edition of the new term.
    fn succeed(
        &self,
        estate: &Estate,
        title: Title,
        bid: Bid,
        basis: Basis,
        grants: &Grants,
    ) -> Ledger {
        let before: Rc<Ledger> = estate.newest.borrow().clone();
        let mut ledger = Ledger {
            edition: Edition { title, number: before.edition.number.saturating_add(1) },
            keepers: estate.keepers.names(),
            volumes: before.volumes.clone(),
            membership: Some(self.membership(estate, &before, basis, grants)),
        };
        if basis != Basis::Quorum {
            // A later record may have ended the creation, so to roll it back could destroy data.
            ledger.volumes.retain(|_, known| known.existence != Existence::Creating);
        }
        for known in ledger.volumes.values_mut() {
            known.estate.clone_from(&estate.name);
            known.abandon_creation();
            if matches!(basis, Basis::EverySite | Basis::SoleCopy) {
                known.vote = None;
            }
            if let (Bid::Seize(force), Existence::Exists) = (bid, known.existence) {
                known.disaster = Some(force.disaster(&self.node));
            } else if before.edition.title.holder != self.config.node {
                // The operator accepted the loss of this node's site, which is evidently back.
                known.disaster = None;
            }
        }
        ledger
    }

    fn membership(
        &self,
        estate: &Estate,
        before: &Ledger,
        basis: Basis,
        grants: &Grants,
    ) -> Membership {
        let first = || Membership { group: self.node.random_uuid(), ..Membership::default() };
        let mut membership = before.membership.clone().unwrap_or_else(first);
        if basis != Basis::Quorum {
            membership.roster.clear();
        }
        membership.roster.retain(|name, _| estate.keepers.all().any(|peer| peer.is_named(name)));
        let is_listed =
            |(peer, voter): &(&&Peer, &Voter)| basis != Basis::Quorum || voter.counts(before, peer);
        let listed = grants.iter().filter(is_listed);
        membership.roster.extend(listed.map(|(peer, voter)| (peer.to_string(), voter.incarnation)));
        membership
    }

    fn adopt(&self, estate: &Estate, ledger: Ledger, bid: Bid, basis: Basis) {
        let (node, title) = (&self.node, ledger.edition.title.clone());
        let (alone, why) = match bid {
            Bid::Resume { alone } => (alone, "it did before"),
            Bid::Take { why } => (false, why),
            Bid::Seize(_) => (true, DISASTER),
        };
        if matches!(basis, Basis::EverySite | Basis::SoleCopy) && estate.newest.borrow().is_issued()
        {
            let what = "too few voters remember its votes, so its drives must show what is current";
            node.warn("votes-forgotten", &estate.name, what.into());
        }
        node.record_soon(|records| {
            records.volumes.retain(|_, known| known.estate != estate.name);
            records.volumes.extend(ledger.volumes.clone());
            super::filing::note_edition(records, &estate.name, &ledger);
        });
        self.set_alone(estate, alone);
        estate.recorded_in.set(node.records_changed.get());
        estate.learn(&Rc::new(ledger.clone()));
        estate.ledger.replace(ledger);
        estate.filed.take();
        estate.awaited.take();
        self.note_title(estate, &title);
        self.announce_term(estate, &title, why);
    }

    /// Gives the holder the term of a forced takeover. The lost site may have raised its own
    /// without a quorum, and must not outrank this node when it returns.
    pub(super) fn force_term(&self, estate: &Estate) {
        let epoch = estate.title.borrow().epoch.saturating_add(Basis::Force.leap());
        let title = Title { epoch, holder: self.config.node.clone() };
        self.reissue(estate, |ledger| ledger.edition.title.clone_from(&title));
        self.note_title(estate, &title);
        self.announce_term(estate, &title, DISASTER);
    }

    fn announce_term(&self, estate: &Estate, title: &Title, why: &str) {
        let kind = if estate.name == self.config.node { "estate-held" } else { "takeover" };
        let what =
            format!("{} serves its volumes, in epoch {}, as {why}", title.holder, title.epoch);
        self.node.tell(kind, &estate.name, what);
    }
}
