//! Serving an estate, and letting it go.

use std::cell::Cell;
use std::rc::Rc;

use super::standby::SUSPICION;
use super::{Cluster, Estate, PATIENCE, Wish};
use crate::cluster::{Peer, Request};
use crate::control::census::Phase;
use crate::control::runtime::{Task, join_all};
use crate::format::ledger::Title;
use crate::format::mailbox::Pulse;

/// Ticks for the volumes to be flushed. Then the other node recovers them as after a crash.
const FLUSH_PATIENCE: u64 = 4 * PATIENCE;

/// Why a holder must let go.
#[derive(Debug, thiserror::Error)]
pub(super) enum Loss {
    #[error("{} has taken its volumes over, in epoch {}", .0.holder, .0.epoch)]
    Outranked(Title),
    #[error("a voter has a later record of it than this node's state_dir, so it is claimed anew")]
    Superseded,
    #[error(
        "too few of its sites and the witness answer and count, so its volumes are not served here"
    )]
    NoQuorum,
    #[error(
        "too few of its sites and the witness can store a vote, so its volumes are not served here"
    )]
    Stalled,
}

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
            Box::pin(self.keep_roster(estate)),
            Box::pin(self.outdate_backups(estate)),
        ];
        tasks.extend(
            estate.keepers.all().map(|keeper| Box::pin(self.file(estate, keeper)) as Task<'_>),
        );
        node.runtime
            .unless(|| flushed.get() || self.why_lost(estate).is_some(), join_all(tasks))
            .await;
        match self.why_lost(estate) {
            Some(why) => node.warn("estate-lost", &estate.name, why.to_string()),
            None => node.tell(
                "estate-released",
                &estate.name,
                format!("its volumes go to {}", self.partner_name()),
            ),
        }
        self.let_go(estate).await;
        estate.learn(&Rc::new(estate.ledger.borrow().clone()));
        estate.let_go_at.set(Some(self.ticks.get()));
        estate.released_at.set(flushed.get().then_some(self.ticks.get()));
    }

    pub(super) fn why_lost(&self, estate: &Estate) -> Option<Loss> {
        let (title, ledger) = (estate.title.borrow(), estate.ledger.borrow());
        let is_there = |voter: &Peer| !self.is_lost(voter) && estate.counts(&ledger, voter);
        if *title > ledger.edition.title {
            Some(Loss::Outranked(title.clone()))
        } else if estate.newest.borrow().edition > ledger.edition {
            Some(Loss::Superseded)
        } else if !estate.can_hold(self.is_alone(estate), is_there) {
            Some(Loss::NoQuorum)
        } else {
            self.is_stalled(estate).then_some(Loss::Stalled)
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

    pub(super) fn own_pulse(&self, estate: &Estate) -> Pulse {
        Pulse {
            edition: estate.ledger.borrow().edition.clone(),
            sequence: self.ticks.get(),
            partner_sequence: self.beat.borrow().sequence,
            group: estate.ledger.borrow().group(),
            shortfall: self.shortfall(estate),
        }
    }

    /// Only while heartbeats fail, as etcd keeps every version of a key until it is compacted.
    async fn post_to_witness(&self, estate: &Estate) {
        loop {
            self.next_tick().await;
            if self.silence(&Peer::Partner) >= SUSPICION && estate.is_ours(&Peer::Witness) {
                let request =
                    Request::Post { estate: estate.name.clone(), pulse: self.own_pulse(estate) };
                let _ = self.ask(&Peer::Witness, request).await;
            }
        }
    }
}
