//! Serving a failover group, and letting it go.

use std::cell::Cell;
use std::rc::Rc;

use super::standby::SUSPICION;
use super::{Cluster, FailoverGroup, PATIENCE, Wish};
use crate::cluster::{Peer, Request};
use crate::control::discovery::Phase;
use crate::control::runtime::{Task, join_all};
use crate::format::group_record::Ballot;
use crate::format::mailbox::DriveHeartbeat;

/// Ticks for the volumes to be flushed. Then the other node recovers them as after a crash.
const FLUSH_PATIENCE: u64 = 4 * PATIENCE;

/// Why a holder must let go.
#[derive(Debug, thiserror::Error)]
pub(super) enum Loss {
    #[error("{} has taken its volumes over, in epoch {}", .0.holder, .0.term)]
    Outranked(Ballot),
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
    /// Returns when the failover group is no longer held here, and nothing of it is in use.
    pub(super) async fn hold(&self, group: &FailoverGroup) {
        let (node, flushed) = (&self.node, Cell::new(false));
        self.enter_phase(group, Phase::Surveying);
        let serve = async {
            let is_wanted = || group.wish.get() == Some(Wish::HandOver);
            node.runtime.unless(is_wanted, node.discover(&group.name)).await;
            let deadline = self.ticks.get() + FLUSH_PATIENCE;
            node.runtime.unless(|| self.ticks.get() >= deadline, self.flush(group)).await;
            flushed.set(true);
        };
        let mut tasks: Vec<Task<'_>> = vec![
            Box::pin(serve),
            Box::pin(self.fill_mailboxes(group)),
            Box::pin(self.post_to_witness(group)),
            Box::pin(self.keep_roster(group)),
            Box::pin(self.outdate_backups(group)),
        ];
        tasks.extend(group.voters.all().map(|voter| Box::pin(self.file(group, voter)) as Task<'_>));
        node.runtime
            .unless(|| flushed.get() || self.why_lost(group).is_some(), join_all(tasks))
            .await;
        match self.why_lost(group) {
            Some(why) => node.warn("estate-lost", &group.name, why.to_string()),
            None => node.tell(
                "estate-released",
                &group.name,
                format!("its volumes go to {}", self.partner_name()),
            ),
        }
        self.let_go(group).await;
        group.learn(&Rc::new(group.group_record.borrow().clone()));
        group.let_go_at.set(Some(self.ticks.get()));
        group.released_at.set(flushed.get().then_some(self.ticks.get()));
    }

    pub(super) fn why_lost(&self, group: &FailoverGroup) -> Option<Loss> {
        let (ballot, group_record) = (group.ballot.borrow(), group.group_record.borrow());
        let is_there = |voter: &Peer| !self.is_lost(voter) && group.counts(&group_record, voter);
        if *ballot > group_record.version.ballot {
            Some(Loss::Outranked(ballot.clone()))
        } else if group.newest.borrow().version > group_record.version {
            Some(Loss::Superseded)
        } else if !group.can_hold(self.is_alone(group), is_there) {
            Some(Loss::NoQuorum)
        } else {
            self.is_stalled(group).then_some(Loss::Stalled)
        }
    }

    fn enter_phase(&self, group: &FailoverGroup, phase: Phase) {
        self.node.set_phase(&group.name, phase);
        self.node.drives_of(&group.name).iter().for_each(|slot| self.node.set_aside(slot));
        group.wish.set(None);
        group.alive_at.set(self.ticks.get());
        self.has_news.set(true);
    }

    async fn flush(&self, group: &FailoverGroup) {
        let node = &self.node;
        let volumes = node.volumes_of(&group.name);
        join_all(volumes.iter().map(|volume| volume.retire(true))).await;
        let ports = node.drives_of(&group.name).into_iter().filter_map(|slot| slot.port());
        join_all(
            ports.map(|port| node.runtime.unless(move || !node.is_open(port), node.flush(port))),
        )
        .await;
    }

    /// The drives stay open until no poller serves a volume, or hosts would see them fail.
    async fn let_go(&self, group: &FailoverGroup) {
        let node = &self.node;
        let mut offers = node.offers(&group.name);
        if self.phase(group) != Phase::Serving {
            let earlier = group.offers.take().into_iter().flatten();
            let unread: Vec<_> =
                earlier.filter(|old| offers.iter().all(|new| new.name != old.name)).collect();
            offers.extend(unread);
        }
        group.offers.replace(Some(offers));
        self.offers_mark.set(0);
        node.set_phase(&group.name, Phase::Ending);
        node.dismiss_volumes(&group.name).await;
        self.enter_phase(group, Phase::Standby);
        node.publish_catalog();
    }

    pub(super) fn own_heartbeat(&self, group: &FailoverGroup) -> DriveHeartbeat {
        DriveHeartbeat {
            version: group.group_record.borrow().version.clone(),
            sequence: self.ticks.get(),
            partner_sequence: self.beat.borrow().sequence,
            group_id: group.group_record.borrow().group_id(),
            shortfall: self.shortfall(group),
        }
    }

    /// Only while heartbeats fail, as etcd keeps every version of a key until it is compacted.
    async fn post_to_witness(&self, group: &FailoverGroup) {
        loop {
            self.next_tick().await;
            if self.silence(&Peer::Partner) >= SUSPICION && group.is_ours(&Peer::Witness) {
                let request = Request::Post {
                    group: group.name.clone(),
                    heartbeat: self.own_heartbeat(group),
                };
                let _ = self.ask(&Peer::Witness, request).await;
            }
        }
    }
}
