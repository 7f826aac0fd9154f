//! Serving a failover group, and letting it go.

use std::cell::Cell;
use std::rc::Rc;

use super::group::{FailoverGroup, PendingMove};
use super::member::{Cluster, PATIENCE, SUSPICION};
use super::{mailboxes, replication, requests, sources};
use crate::cluster::{Peer, Request};
use crate::control::base::{Task, join_all};
use crate::control::drives::Phase;

/// Ticks for the volumes to be flushed. Then the other node recovers them as after a crash.
const FLUSH_PATIENCE: u64 = 4 * PATIENCE;

/// Returns when the failover group is no longer held here, and nothing of it is in use.
pub async fn hold(cluster: &Cluster, group: &FailoverGroup) {
    let flushed = Cell::new(false);
    enter_phase(cluster, group, Phase::Surveying);
    let serve = async {
        let is_wanted = || group.pending_move.get() == Some(PendingMove::HandOver);
        cluster.cx.runtime.unless(is_wanted, cluster.volumes.serve_group(&group.name)).await;
        let deadline = cluster.ticks.get() + FLUSH_PATIENCE;
        cluster.cx.runtime.unless(|| cluster.ticks.get() >= deadline, flush(cluster, group)).await;
        flushed.set(true);
    };
    let mut tasks: Vec<Task<'_>> = vec![
        Box::pin(serve),
        Box::pin(mailboxes::fill_mailboxes(cluster, group)),
        Box::pin(post_to_witness(cluster, group)),
        Box::pin(replication::keep_roster(cluster, group)),
        Box::pin(replication::outdate_backups(cluster, group)),
    ];
    tasks.extend(
        group
            .voters
            .all()
            .map(|voter| Box::pin(replication::replicate(cluster, group, voter)) as Task<'_>),
    );
    cluster
        .cx
        .runtime
        .unless(
            || flushed.get() || replication::why_lost(cluster, group).is_some(),
            join_all(tasks),
        )
        .await;
    match replication::why_lost(cluster, group) {
        Some(why) => cluster.cx.warn("estate-lost", &group.name, why.to_string()),
        None => cluster.cx.info(
            "estate-released",
            &group.name,
            format!("its volumes go to {}", cluster.partner_name()),
        ),
    }
    let_go(cluster, group).await;
    group.learn(&Rc::new(group.group_record.borrow().clone()));
    group.let_go_at.set(Some(cluster.ticks.get()));
    group.released_at.set(flushed.get().then_some(cluster.ticks.get()));
}

fn enter_phase(cluster: &Cluster, group: &FailoverGroup, phase: Phase) {
    cluster.drives.set_phase(&group.name, phase);
    cluster.drives.of_group(&group.name).iter().for_each(|slot| cluster.drives.set_aside(slot));
    group.pending_move.set(None);
    group.alive_at.set(cluster.ticks.get());
    cluster.has_news.set(true);
}

async fn flush(cluster: &Cluster, group: &FailoverGroup) {
    let volumes = cluster.volumes.of_group(&group.name);
    join_all(volumes.iter().map(|volume| volume.retire(true))).await;
    let ports = cluster.drives.of_group(&group.name).into_iter().filter_map(|slot| slot.port());
    join_all(ports.map(|port| {
        cluster
            .cx
            .runtime
            .unless(move || !cluster.drives.is_open(port), cluster.drives.io.flush(port))
    }))
    .await;
}

/// The drives stay open until no poller serves a volume, or hosts would see them fail.
async fn let_go(cluster: &Cluster, group: &FailoverGroup) {
    let mut offers = cluster.volumes.offers(&group.name);
    if cluster.phase(group) != Phase::Serving {
        let earlier = group.offers.take().into_iter().flatten();
        let unread: Vec<_> =
            earlier.filter(|old| offers.iter().all(|new| new.name != old.name)).collect();
        offers.extend(unread);
    }
    group.offers.replace(Some(offers));
    cluster.offers_mark.set(0);
    cluster.drives.set_phase(&group.name, Phase::Ending);
    cluster.volumes.dismiss(&group.name).await;
    enter_phase(cluster, group, Phase::Standby);
    cluster.volumes.publish_catalog();
}

/// Only while heartbeats fail, as etcd keeps every version of a key until it is compacted.
async fn post_to_witness(cluster: &Cluster, group: &FailoverGroup) {
    loop {
        cluster.next_tick().await;
        if cluster.silence(&Peer::Partner) >= SUSPICION && group.is_ours(&Peer::Witness) {
            let request = Request::Post {
                group: group.name.clone(),
                heartbeat: sources::own_heartbeat(cluster, group),
            };
            let _ = requests::send(cluster, &Peer::Witness, request).await;
        }
    }
}
