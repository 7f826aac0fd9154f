//! Watching an estate's keepers, and claiming it when it is this node's turn.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Cluster, Estate, Force, PATIENCE, Wish};
use crate::cluster::{Peer, Reply, Request, Stage};
use crate::control::census::Phase;
use crate::control::runtime::join_all;
use crate::format::ledger::{Disaster, Edition, Existence, Holding, Ledger, Title};

/// A forced title must outrank whatever the lost site has given itself since it was last heard.
const FORCED_LEAP: u64 = 1_000_000;
/// Ticks without a heartbeat after which a pulse is looked for elsewhere.
pub const SUSPICION: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bid {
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

    fn suffices(&self, bid: Bid, agree: impl Fn(&Peer) -> bool) -> bool {
        match bid {
            Bid::Resume { alone } => self.can_hold(alone, agree),
            Bid::Take { .. } => self.keepers.can_take(agree),
            Bid::Seize(_) => self.can_hold(true, agree),
        }
    }
}

impl Cluster {
    pub(super) fn holders_silence(&self, estate: &Estate) -> u64 {
        self.ticks.get() - estate.alive_at.get()
    }

    pub(super) async fn watch(self: Rc<Self>, index: usize, keeper: Peer) {
        let estate = &self.estates[index];
        loop {
            let tick = self.ticks.get();
            let for_pulse =
                self.phase(estate) == Phase::Standby && self.holders_silence(estate) >= SUSPICION;
            let request = Request::Look { estate: estate.name.clone(), for_pulse };
            if let Ok(Reply::Seen { title, pulse }) = self.ask(&keeper, request).await {
                self.note_title(estate, &title);
                pulse.into_iter().for_each(|pulse| self.note_pulse(estate, pulse));
                estate.looked.borrow_mut().insert(keeper.clone(), tick);
                if title < estate.ledger.borrow().edition.title {
                    // It may have forgotten what it was told.
                    estate.filed.borrow_mut().remove(&keeper);
                }
            }
            self.node.runtime.until(|| self.ticks.get() > tick).await;
        }
    }

    pub(super) fn holding(&self, estate: &Estate) -> Holding {
        self.node.records.borrow().held.get(&estate.name).cloned().unwrap_or_default()
    }

    /// Returns when this node holds the estate.
    pub(super) async fn acquire(&self, estate: &Estate) {
        loop {
            let bid = self.node.runtime.until_some(|| self.bid(estate)).await;
            estate.released_at.set(None);
            let epoch = estate.title.borrow().epoch;
            let after = |leap| Title {
                epoch: epoch.saturating_add(leap),
                holder: self.config.node.clone(),
            };
            let title = match bid {
                Bid::Resume { .. } => self.holding(estate).edition.title,
                Bid::Take { .. } => after(1),
                Bid::Seize(_) => after(FORCED_LEAP),
            };
            let ledger = self.claim(estate, &title, bid).await;
            if matches!(bid, Bid::Seize(_)) {
                estate.wish.set(None);
            }
            match ledger {
                Some(ledger) => return self.adopt(estate, title, bid, ledger),
                None => self.next_tick().await,
            }
        }
    }

    fn bid(&self, estate: &Estate) -> Option<Bid> {
        let (now, me, title) = (self.ticks.get(), &self.config.node, estate.title.borrow());
        let Holding { edition: Edition { title: ours, .. }, alone, .. } = self.holding(estate);
        if ours < *title {
            estate.released_at.set(None);
        }
        let mut asked_since = now.saturating_sub(PATIENCE);
        let bid = if self.leaving.get() || self.node.stopping.get() {
            return None;
        } else if let Some(Wish::Seize(force)) = estate.wish.get() {
            return Some(Bid::Seize(force));
        } else if estate.released_at.get().is_some_and(|at| now < at + PATIENCE) {
            return None;
        } else if ours.holder == *me && ours >= *title {
            Bid::Resume { alone }
        } else if title.holder == *me || (title.epoch == 0 && estate.name == *me) {
            Bid::Take { why: "nobody else does" }
        } else if self.partners_stage(estate) == Some(Stage::Released) {
            Bid::Take { why: "they were handed over" }
        } else if title.epoch > 0 && self.holders_silence(estate) >= PATIENCE {
            // Each keeper has had the time to show a pulse.
            asked_since = asked_since.max(estate.alive_at.get() + PATIENCE - SUSPICION);
            Bid::Take { why: "their holder is silent" }
        } else {
            return None;
        };
        let answers = |keeper: &Peer| {
            self.reaches(keeper) && estate.looked.borrow().get(keeper) >= Some(&asked_since)
        };
        estate.suffices(bid, answers).then_some(bid)
    }

    /// Gives the newest ledger, if enough keepers agree. This site comes last, so
    /// that a claim which fails elsewhere costs the holder none of its drives here.
    async fn claim(&self, estate: &Estate, title: &Title, bid: Bid) -> Option<Ledger> {
        let round_of = |keeper: &Peer| {
            u8::from(*keeper != Peer::Witness) + u8::from(*keeper == self.own_site())
        };
        let mut granted = BTreeMap::new();
        for round in 0..3 {
            let asked: Vec<&Peer> =
                estate.keepers.all().filter(|keeper| round_of(keeper) == round).collect();
            let request = || Request::Claim { estate: estate.name.clone(), title: title.clone() };
            let answers =
                join_all(asked.iter().map(|keeper| self.ask_unless_silent(keeper, request())));
            for (keeper, answer) in asked.iter().zip(answers.await) {
                match answer {
                    Ok(Reply::Granted(ledger)) => drop(granted.insert(*keeper, ledger)),
                    Ok(Reply::Outranked(higher)) => self.note_title(estate, &higher),
                    _ => {}
                }
            }
            let may_agree =
                |keeper: &Peer| granted.contains_key(keeper) || round_of(keeper) > round;
            if *estate.title.borrow() > *title || !estate.suffices(bid, may_agree) {
                return None;
            }
        }
        // Quorums under two configs need not meet, so a change of keepers takes everybody.
        let is_unanimous = self.reaches(&Peer::Partner)
            && !estate.keepers.any_site(|site| !granted.contains_key(site));
        let Holding { edition, keepers, .. } = self.holding(estate);
        let ours = Ledger {
            edition,
            keepers,
            volumes: self.node.records.borrow().copy_volumes(&estate.name),
        };
        let newest =
            granted.into_values().fold(ours, |a, b| if b.edition > a.edition { b } else { a });
        let has_changed = !newest.keepers.is_empty() && newest.keepers != estate.keepers.names();
        estate.awaits_everybody.set(has_changed && !is_unanimous && !matches!(bid, Bid::Seize(_)));
        (!estate.awaits_everybody.get()).then_some(newest)
    }

    fn adopt(&self, estate: &Estate, title: Title, bid: Bid, mut ledger: Ledger) {
        let node = &self.node;
        ledger.keepers = estate.keepers.names();
        ledger.edition =
            Edition { title: title.clone(), number: ledger.edition.number.saturating_add(1) };
        for known in ledger.volumes.values_mut() {
            known.estate.clone_from(&estate.name);
            known.abandon_creation();
            if let (Bid::Seize(force), Existence::Exists) = (bid, known.existence) {
                let identity = (!force.keep_identity).then(|| node.random_uuid());
                known.disaster = Some(Disaster { identity, accept_stale: force.accept_stale });
            }
        }
        let (alone, why) = match bid {
            Bid::Resume { alone } => (alone, "it did before"),
            Bid::Take { why } => (false, why),
            Bid::Seize(_) => (true, "the operator declared a disaster"),
        };
        node.record_soon(|records| {
            records.volumes.retain(|_, known| known.estate != estate.name);
            records.volumes.extend(ledger.volumes.clone());
            records.held.insert(
                estate.name.clone(),
                Holding { edition: ledger.edition.clone(), keepers: ledger.keepers.clone(), alone },
            );
        });
        estate.recorded_in.set(node.records_changed.get());
        estate.ledger.replace(ledger);
        estate.filed.take();
        self.note_title(estate, &title);
        let kind = if estate.name == self.config.node { "estate-held" } else { "takeover" };
        let what =
            format!("{} serves its volumes, in epoch {}, as {why}", title.holder, title.epoch);
        node.tell(kind, &estate.name, what);
    }
}
