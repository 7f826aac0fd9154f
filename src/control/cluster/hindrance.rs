//! What would make a takeover fail, though every link is up.

use super::{Cluster, FailoverGroup, PATIENCE};
use crate::cluster::Peer;

/// Ticks for which a voter that has answered as two is still reported.
const ALTERNATION_TICKS: u64 = 10 * PATIENCE;

/// Each message gives the cause, a semicolon, and the fix.
#[derive(Debug, thiserror::Error)]
pub enum Hindrance {
    #[error(
        "the witness has the records of another cluster of this name; give one of the two another \
         `cluster.name` or another etcd, on all its members"
    )]
    SharedWitness,
    #[error(
        "{0} and this node have the records of different clusters; check the members' addresses, \
         and that each has its own state_dir and drives"
    )]
    ForeignSite(Peer),
    #[error("{0} cannot store a vote: {1}")]
    CannotSave(Peer, String),
    #[error("the state_dir of {0} cannot be written; make room there, or repair it")]
    OwnStateDir(String),
    #[error("more than one store answers as {0}; make every member's config lead to the same one")]
    Several(Peer),
    #[error(
        "the witness has no vote, as it is new, wiped or restored, or is not the etcd that the \
         holder uses; see that both nodes reach the same etcd and every site, and it is taught \
         again"
    )]
    UntaughtWitness,
    #[error(
        "{0} has no vote, as its state_dir is new, wiped or restored; see that it and the other \
         voters can be reached, and it is taught again"
    )]
    UntaughtSite(Peer),
    #[error(
        "{volume} has no current plex away from {site}; bring its drives back, and let them \
         catch up"
    )]
    NoFarPlex { volume: String, site: String },
}

impl Cluster {
    pub(super) fn hindrances(&self, group: &FailoverGroup) -> Vec<Hindrance> {
        let me = || self.config.node.clone();
        let voters = group.voters.all().filter(|peer| self.reaches(peer));
        let mut all: Vec<_> = voters.filter_map(|peer| self.hindrance_at(group, peer)).collect();
        if self.cannot_save.get() && !group.voters.sites.contains(&self.own_site()) {
            all.push(Hindrance::OwnStateDir(me()));
        }
        let tied = self.volume_tied_here(group);
        all.extend(tied.map(|volume| Hindrance::NoFarPlex { volume, site: me() }));
        all
    }

    fn hindrance_at(&self, group: &FailoverGroup, peer: &Peer) -> Option<Hindrance> {
        let (newest, held) = (group.newest.borrow(), group.group_record.borrow());
        let group_record = if held.supersedes(&newest) { &*held } else { &**newest };
        let is_untaught = group_record.is_issued() && !group.counts(group_record, peer);
        let is_recent = |tick: u64| self.ticks.get() < tick + ALTERNATION_TICKS;
        let is_witness = *peer == Peer::Witness;
        group.view(peer, |view| match &view.fault {
            _ if view.is_foreign && is_witness => Some(Hindrance::SharedWitness),
            _ if view.is_foreign => Some(Hindrance::ForeignSite(peer.clone())),
            Some(why) => Some(Hindrance::CannotSave(peer.clone(), why.clone())),
            None if view.is_split || view.alternated_at.is_some_and(is_recent) => {
                Some(Hindrance::Several(peer.clone()))
            }
            None if is_untaught && is_witness => Some(Hindrance::UntaughtWitness),
            None => is_untaught.then(|| Hindrance::UntaughtSite(peer.clone())),
        })
    }
}
