//! The cluster as this member sees it.

use super::{Cluster, Estate, PATIENCE};
use crate::api::{ClusterStatus, EstateStatus, LinkStatus};
use crate::cluster::Peer;
use crate::control::census::Phase;
use crate::control::status::split_advice;

impl Cluster {
    pub fn status(&self) -> ClusterStatus {
        let link = |peer: Peer| LinkStatus {
            name: peer.to_string(),
            up: self.reaches(&peer),
            reason: (!self.reaches(&peer)).then(|| self.complaint(&peer)),
        };
        let is_node = self.config.is_node(&self.config.node);
        let peers = self.peers().into_iter().filter(|peer| is_node && *peer != self.own_site());
        let estate = |estate: &Estate| {
            let title = estate.title.borrow();
            let (reason, next_step) = if is_node { self.explain(estate) } else { (None, None) };
            EstateStatus {
                owner: estate.name.clone(),
                holder: Some(title.holder.clone()).filter(|holder| !holder.is_empty()),
                epoch: title.epoch,
                served_here: self.phase(estate) == Phase::Serving,
                reason,
                next_step,
            }
        };
        ClusterStatus {
            name: self.config.name.clone(),
            node: self.config.node.clone(),
            estates: self.estates.iter().map(estate).collect(),
            links: peers.map(link).collect(),
        }
    }

    /// All that is wrong, and all that is to be done.
    fn explain(&self, estate: &Estate) -> (Option<String>, Option<String>) {
        let mut hindrances: Vec<_> =
            self.hindrances(estate).iter().map(ToString::to_string).collect();
        if hindrances.is_empty() && self.reaches(&Peer::Partner) {
            let (beat, partner) = (self.beat.borrow(), self.partner_name());
            let theirs = beat.hindrances.get(&estate.name);
            hindrances.extend(theirs.map(|why| format!("as {partner} sees it, {why}")));
            let is_missed = |voter: &&Peer| self.reaches(voter) && !beat.reaches.contains(voter);
            hindrances.extend(estate.keepers.all().filter(is_missed).map(|voter| {
                format!("{partner} does not reach {voter}; `ballast status` there says why")
            }));
        }
        let advice = self.advise(estate).into_iter().chain(hindrances);
        let (causes, fixes): (Vec<_>, Vec<_>) = advice.map(Some).map(split_advice).unzip();
        let join = |parts: Vec<Option<String>>| {
            parts.into_iter().flatten().reduce(|all, part| format!("{all}. Also, {part}"))
        };
        (join(causes), join(fixes))
    }

    fn advise(&self, estate: &Estate) -> Option<String> {
        let (title, owner) = (estate.title.borrow(), &estate.name);
        let is_held = self.phase(estate).is_held()
            || (title.holder == self.partner_name() && self.holders_silence(estate) < PATIENCE);
        let silent = estate.keepers.all().filter(|keeper| !self.reaches(keeper));
        let silent = silent.map(Peer::to_string).collect::<Vec<_>>().join(" and ");
        if is_held {
            (title.holder != *owner).then(|| {
                format!(
                    "{} has taken over; when {owner} is up, run `ballast cluster giveback`",
                    title.holder
                )
            })
        } else if estate.has_new_keepers() {
            let why = "their sites or the witness have changed in the config";
            Some(format!("{why}; restart every member with the same"))
        } else if silent.is_empty() && self.could_take(estate) {
            Some("nobody has claimed them yet".into())
        } else if silent.is_empty() {
            Some("nobody is known to serve them, as too few voters count".into())
        } else if title.epoch == 0 {
            Some(format!(
                "they have never been served, and there is no answer from {silent}; start every \
                 member"
            ))
        } else {
            Some(format!(
                "nobody is known to serve them, and there is no answer from {silent}; bring that \
                 back, or if the other site is lost, run `ballast cluster takeover --force`"
            ))
        }
    }
}
