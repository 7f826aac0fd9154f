//! Whenever a quorum and a current plex exist, the volume is served within ten seconds.

use std::collections::BTreeSet;

use ballast::cluster::Peer;
use ballast::format::group_record::{GroupRecord, RecordVersion};
use ballast::raid::RequestKind;
use ballast::time::Span;

use super::Pair;
use super::mishaps::site;
use super::plan::Plan;
use crate::drive::Condition;
use crate::machine::Saves;

const LIMIT: Span = Span::secs(10);

/// What may be amiss since the last calm. In doubt it says that it is, so it asks for too little.
#[derive(Default)]
pub struct Oracle {
    pub newest: RecordVersion,
    pub untaught: BTreeSet<Peer>,
    /// The drives that some vote has left out.
    pub behind: BTreeSet<usize>,
}

impl Oracle {
    /// A holder has sent this to a voter.
    fn overhear(&mut self, group_record: &GroupRecord, plan: &Plan) {
        self.newest = self.newest.clone().max(group_record.version.clone());
        let membership = group_record.membership.as_ref().expect("each version lists its voters");
        let voters = plan.sites.map(site).into_iter().chain([Peer::Witness]);
        self.untaught.extend(voters.filter(|it| !membership.roster.contains_key(&it.to_string())));
        let has_vote = group_record.volumes.values().any(|known| known.vote.is_some());
        let voted: Vec<_> =
            membership.sources.values().flat_map(|sources| sources.columns.concat()).collect();
        let is_left_out = |drive: &usize| !has_vote || !voted.contains(&format!("d{drive}"));
        self.behind.extend(plan.drives().filter(is_left_out));
    }

    pub fn is_current(&self, plex: usize, plan: &Plan) -> bool {
        self.behind.iter().all(|drive| drive / plan.width != plex)
    }
}

impl Pair {
    pub(super) fn is_running(&self, member: usize) -> bool {
        self.worlds[member].process.is_some() && !self.worlds[member].is_frozen()
    }

    pub(super) fn follow_votes(&mut self) {
        let filed = std::mem::take(&mut self.socket.wires().filed);
        filed.iter().for_each(|group_record| self.oracle.overhear(group_record, &self.plan));
        // Without a witness, a node can vote against the other's plex and send that to nobody.
        for node in (0..2).filter(|_| self.plan.sites == [0, 1] && !self.plan.has_witness) {
            if !self.is_running(node) || self.socket.wires().cuts.contains(&(1 - node, site(node)))
            {
                self.oracle.behind.insert(node * self.plan.width);
            }
        }
    }

    fn can_save(&self, member: usize) -> bool {
        self.worlds[member].state_dir.lock().unwrap().saves == Saves::Succeed
    }

    /// Whether `node` reaches a quorum that could give it the volume, and a current plex.
    fn could_serve(&self, node: usize) -> bool {
        let (wires, plan, oracle) = (self.socket.wires(), &self.plan, &self.oracle);
        let reaches = |member: usize| {
            self.is_running(member)
                && (member == node || !wires.cuts.contains(&(node, site(member))))
        };
        let votes = |&member: &usize| {
            reaches(member) && self.can_save(member) && !oracle.untaught.contains(&site(member))
        };
        let witness_votes = plan.has_witness
            && !wires.cuts.contains(&(node, Peer::Witness))
            && !wires.etcds[0].is_full
            && !oracle.untaught.contains(&Peer::Witness);
        let is_usable = |plex: usize| {
            let drive = &self.worlds[plan.sites[plex]].drives[plex * plan.width];
            reaches(plan.sites[plex])
                && oracle.is_current(plex, plan)
                && drive.state().condition == Condition::Good
        };
        self.is_running(node)
            && (plan.is_symmetric() || self.can_save(node))
            && (plan.sites.iter().all(votes) || (witness_votes && plan.sites.iter().any(votes)))
            && (0..2).any(is_usable)
    }

    /// Whether a write and a read go through there now.
    pub(super) fn is_served_at(&mut self, node: usize) -> bool {
        self.is_running(node)
            && self.serves(node)
            && self.request(node, RequestKind::Write, 0..8)
            && self.request(node, RequestKind::Read, 0..8)
    }

    /// Leaves every fault as it is.
    pub(super) fn check_liveness(&mut self) {
        let deadline = self.now + LIMIT;
        while (0..2).any(|node| self.could_serve(node)) {
            if (0..2).any(|node| self.is_served_at(node)) {
                return;
            }
            assert!(self.now < deadline, "a quorum and a current plex exist: {}", self.summary());
            self.run_to(self.now + self.plan.timeout / 6);
        }
    }
}
