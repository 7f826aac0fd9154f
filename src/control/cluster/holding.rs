//! Serving an estate, filing its ledger with the keepers, and letting it go.

use std::cell::Cell;

use super::standby::SUSPICION;
use super::{Cluster, Estate, PATIENCE, Wish};
use crate::cluster::{Peer, Reply, Request};
use crate::control::census::Phase;
use crate::control::runtime::{Task, join_all};
use crate::format::ledger::Ledger;
use crate::format::mailbox::Pulse;

/// Ticks for the volumes to be flushed. Then the other node recovers them as after a crash.
const FLUSH_PATIENCE: u64 = 4 * PATIENCE;

impl Cluster {
    /// Returns when the estate is no longer held here, and nothing of it is in use.
    pub(super) async fn hold(&self, estate: &Estate) {
        let (node, flushed) = (&self.node, Cell::new(false));
        self.enter_phase(estate, Phase::Surveying);
        let serve = async {
            let is_wanted = || estate.wish.get() == Some(Wish::HandOver);
            node.runtime.unless(is_wanted, node.take_census(&estate.name)).await;
            let deadline = self.ticks.get() + FLUSH_PATIENCE;
            node.runtime.unless(|| self.ticks.get() >= deadline, self.flush(estate)).await;
            flushed.set(true);
        };
        let mut tasks: Vec<Task<'_>> = vec![
            Box::pin(serve),
            Box::pin(self.fill_mailboxes(estate)),
            Box::pin(self.post_to_witness(estate)),
        ];
        tasks.extend(
            estate.keepers.all().map(|keeper| Box::pin(self.file(estate, keeper)) as Task<'_>),
        );
        node.runtime
            .unless(|| flushed.get() || self.why_lost(estate).is_some(), join_all(tasks))
            .await;
        match self.why_lost(estate) {
            Some(why) => node.warn("estate-lost", &estate.name, why),
            None => node.tell(
                "estate-released",
                &estate.name,
                format!("its volumes go to {}", self.partner_name()),
            ),
        }
        self.let_go(estate).await;
        estate.released_at.set(flushed.get().then_some(self.ticks.get()));
    }

    fn why_lost(&self, estate: &Estate) -> Option<String> {
        let title = estate.title.borrow();
        if *title > estate.ledger.borrow().edition.title {
            Some(format!("{} has taken its volumes over, in epoch {}", title.holder, title.epoch))
        } else if !estate.can_hold(self.holding(estate).alone, |keeper| !self.is_lost(keeper)) {
            Some(
                "too few of its sites and the witness answer, so its volumes are not served here"
                    .into(),
            )
        } else {
            None
        }
    }

    fn enter_phase(&self, estate: &Estate, phase: Phase) {
        self.node.set_phase(&estate.name, phase);
        self.node.drives_of(&estate.name).iter().for_each(|slot| self.node.set_aside(slot));
        estate.wish.set(None);
        estate.alive_at.set(self.ticks.get());
        self.has_news.set(true);
    }

    async fn flush(&self, estate: &Estate) {
        let node = &self.node;
        let volumes = node.volumes_of(&estate.name);
        join_all(volumes.iter().map(|volume| volume.retire(true))).await;
        let ports = node.drives_of(&estate.name).into_iter().filter_map(|slot| slot.port());
        join_all(
            ports.map(|port| node.runtime.unless(move || !node.is_open(port), node.flush(port))),
        )
        .await;
    }

    /// The drives stay open until no poller serves a volume, or hosts would see them fail.
    async fn let_go(&self, estate: &Estate) {
        let node = &self.node;
        let mut offers = node.offers(&estate.name);
        if self.phase(estate) != Phase::Serving {
            let earlier = estate.offers.take().into_iter().flatten();
            let unread: Vec<_> =
                earlier.filter(|old| offers.iter().all(|new| new.name != old.name)).collect();
            offers.extend(unread);
        }
        estate.offers.replace(Some(offers));
        self.offers_mark.set(0);
        node.set_phase(&estate.name, Phase::Ending);
        node.dismiss_volumes(&estate.name).await;
        self.enter_phase(estate, Phase::Standby);
        node.publish_catalog();
    }

    /// Makes a new edition of each ledger that the records' next version changes.
    pub fn revise_ledgers(&self) {
        let records = &mut *self.node.records.borrow_mut();
        for estate in self.estates.iter().filter(|estate| self.phase(estate).is_held()) {
            let mut ledger = estate.ledger.borrow_mut();
            if !records.volumes_of(&estate.name).eq(&ledger.volumes) {
                ledger.volumes = records.copy_volumes(&estate.name);
                ledger.edition.number = ledger.edition.number.saturating_add(1);
                records.held.entry(estate.name.clone()).or_default().edition =
                    ledger.edition.clone();
                estate.recorded_in.set(self.node.records_changed.get());
            }
        }
    }

    /// Others see a ledger only once it is saved here, so that a restart reuses no edition.
    pub(super) fn is_saved(&self, estate: &Estate) -> bool {
        self.node.records_saved.get() >= estate.recorded_in.get()
    }

    async fn file(&self, estate: &Estate, keeper: &Peer) {
        let is_behind =
            || estate.filed.borrow().get(keeper) != Some(&estate.ledger.borrow().edition);
        loop {
            self.node
                .runtime
                .until(|| is_behind() && self.is_saved(estate) && !self.is_silent(keeper))
                .await;
            let ledger: Ledger = estate.ledger.borrow().clone();
            let edition = ledger.edition.clone();
            match self.ask(keeper, Request::File { estate: estate.name.clone(), ledger }).await {
                Ok(Reply::Done) => drop(estate.filed.borrow_mut().insert(keeper.clone(), edition)),
                Ok(Reply::Outranked(title)) => self.note_title(estate, &title),
                _ => self.next_tick().await,
            }
            let has_quorum =
                estate.keepers.can_take(|keeper| estate.filed.borrow().contains_key(keeper));
            if has_quorum && self.holding(estate).alone {
                self.node.record_soon(|records| {
                    records.held.entry(estate.name.clone()).or_default().alone = false
                });
            }
            self.node.runtime.until(|| self.why_lost(estate).is_none()).await;
        }
    }

    /// Waits until whoever takes the estate next is sure to find its present ledger, and says
    /// whether that came about. Every site that answers gets it too, for a forced takeover.
    pub async fn await_filing(&self, estate: &str) -> bool {
        let Ok(estate) = self.estate(estate) else { return false };
        let edition = estate.ledger.borrow().edition.clone();
        let has_it = |keeper: &Peer| estate.filed.borrow().get(keeper) >= Some(&edition);
        let verdict = || {
            if !self.phase(estate).is_held() || *estate.title.borrow() != edition.title {
                return Some(false);
            }
            let is_spread =
                estate.keepers.sites.iter().all(|site| has_it(site) || self.is_silent(site));
            (is_spread && estate.can_hold(self.holding(estate).alone, has_it)).then_some(true)
        };
        self.node.runtime.until_some(verdict).await
    }

    pub(super) fn own_pulse(&self, estate: &Estate) -> Pulse {
        Pulse {
            edition: estate.ledger.borrow().edition.clone(),
            sequence: self.ticks.get(),
            partner_sequence: self.beat.borrow().sequence,
        }
    }

    /// Only while heartbeats fail, as etcd keeps every version of a key until it is compacted.
    async fn post_to_witness(&self, estate: &Estate) {
        loop {
            self.next_tick().await;
            if estate.keepers.has_witness && self.silence(&Peer::Partner) >= SUSPICION {
                let request =
                    Request::Post { estate: estate.name.clone(), pulse: self.own_pulse(estate) };
                let _ = self.ask(&Peer::Witness, request).await;
            }
        }
    }
}
