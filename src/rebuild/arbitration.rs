//! Which volumes rebuild now, and where rebuild goes ahead of hosts.

use std::collections::BTreeSet;

use super::{RebuildPolicy, Scope, Topology, VolumeFacts};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Arbitration {
    /// The volumes that hold a rebuild slot, least protected first.
    pub running: Vec<usize>,
    /// By volume: whether rebuild has priority over its hosts.
    pub rebuild_first: Vec<bool>,
    /// By drive: the hosts' percentage where rebuild has priority, and `None` where hosts have.
    pub host_percent: Vec<Option<u8>>,
}

/// Keeps no state, so priority returns to hosts in the cycle that a volume regains margin.
pub fn arbitrate(policy: &RebuildPolicy, topology: &Topology) -> Arbitration {
    let volumes = &topology.volumes;
    // A volume that never had redundancy is being moved, not saved.
    let endangered =
        |volume: &VolumeFacts| topology.margin(volume) < Some(1) && volume.is_redundant();
    let mut running: Vec<_> = (0..volumes.len()).filter(|&v| volumes[v].backlog > 0).collect();
    // Among equals the nearest to its end goes first, which also keeps a slot from changing hands.
    running.sort_by_cached_key(|&index| {
        let volume = &volumes[index];
        (!endangered(volume), topology.margin(volume), volume.backlog)
    });
    running.truncate(policy.slots);

    let urgent: Vec<_> = running.iter().copied().filter(|&v| endangered(&volumes[v])).collect();
    let contested: BTreeSet<_> = urgent.iter().flat_map(|&v| volumes[v].drives()).collect();
    let in_scope = |(index, volume): (usize, &VolumeFacts)| match policy.scope {
        Scope::Volume => urgent.contains(&index),
        Scope::Drives => volume.drives().any(|drive| contested.contains(&drive)),
        Scope::Appliance => !urgent.is_empty(),
    };
    let rebuild_first: Vec<_> = volumes.iter().enumerate().map(in_scope).collect();
    let mut host_percent = vec![None; topology.drives.len()];
    for (volume, _) in volumes.iter().zip(&rebuild_first).filter(|&(_, &first)| first) {
        volume.drives().for_each(|drive| host_percent[drive] = Some(policy.host_share.percent()));
    }
    Arbitration { running, rebuild_first, host_percent }
}
