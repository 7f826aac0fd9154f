//! Heartbeats: what each node holds, and the volumes that it offers to the other's hosts.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Cluster, FailoverGroup};
use crate::cluster::{Beat, Offer, Peer, Reply, Request, Stage};
use crate::control::discovery::Phase;
use crate::control::volume::MAX_VOLUMES;

impl Cluster {
    pub(super) async fn send_beats(self: Rc<Self>) {
        loop {
            let tick = self.ticks.get();
            let request =
                Request::Beat { beat: self.own_beat(), offers_known: self.offers_mark.get() };
            if let Ok(Reply::Beat { beat, offers_mark, offers }) =
                self.ask(&Peer::Partner, request).await
            {
                self.hear(beat);
                self.offers_mark.set(offers_mark);
                offers
                    .into_iter()
                    .flatten()
                    .for_each(|(name, offers)| self.take_offers(&name, offers));
            }
            self.node.runtime.until(|| self.has_news.take() || self.ticks.get() > tick).await;
        }
    }

    pub(super) fn answer_beat(&self, beat: Beat, offers_known: u64) -> Reply {
        self.hear(beat);
        let served = self.groups.iter().filter(|group| self.phase(group) == Phase::Serving);
        let offers: BTreeMap<_, _> =
            served.map(|group| (group.name.clone(), self.node.offers(&group.name))).collect();
        let bytes = serde_json::to_vec(&offers).expect("offers are plain data");
        let offers_mark = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes);
        let offers = (offers_mark != offers_known).then_some(offers);
        Reply::Beat { beat: self.own_beat(), offers_mark, offers }
    }

    fn own_beat(&self) -> Beat {
        let stage = |group: &FailoverGroup| match self.phase(group) {
            Phase::Standby => group.released_at.get().map(|_| Stage::Released),
            Phase::Serving => Some(Stage::Serving),
            _ => Some(Stage::Starting),
        };
        let entry = |group: &FailoverGroup| {
            Some((group.name.clone(), (self.own_heartbeat(group), stage(group)?)))
        };
        let name = |group: &FailoverGroup| group.name.clone();
        let lacks_quorum = |group: &&FailoverGroup| !self.could_take(group);
        let hindrance = |group: &FailoverGroup| {
            Some((name(group), self.hindrances(group).first()?.to_string()))
        };
        let witnessed = |group: &FailoverGroup| {
            Some((name(group), group.filed.borrow().get(&Peer::Witness)?.clone()))
        };
        Beat {
            sequence: self.ticks.get(),
            groups: self.groups.iter().filter_map(entry).collect(),
            reaches: self.peers().into_iter().filter(|peer| self.reaches(peer)).collect(),
            leaving: self.leaving.get(),
            cannot_take: self.groups.iter().filter(lacks_quorum).map(name).collect(),
            hindrances: self.groups.iter().filter_map(hindrance).collect(),
            witnessed: self.groups.iter().filter_map(witnessed).collect(),
        }
    }

    fn hear(&self, beat: Beat) {
        for group in &self.groups {
            if let Some((heartbeat, _)) = beat.groups.get(&group.name) {
                self.note_heartbeat(group, heartbeat.clone());
            }
            if let Some(progress) = beat.witnessed.get(&group.name) {
                self.remember(group, &Peer::Witness, progress.clone());
            }
        }
        self.beat.replace(beat);
    }

    /// What the partner last said of a failover group, if it has the ballot.
    pub(super) fn partners_stage(&self, group: &FailoverGroup) -> Option<Stage> {
        let beat = self.beat.borrow();
        let (heartbeat, stage) = beat.groups.get(&group.name)?;
        (heartbeat.version.ballot == *group.ballot.borrow()).then_some(*stage)
    }

    fn take_offers(&self, group: &str, offers: Vec<Offer>) {
        let Ok(group) = self.group(group) else { return };
        let sound = offers.into_iter().filter(Offer::is_sound).take(MAX_VOLUMES);
        group.offers.replace(Some(sound.collect()));
        self.node.publish_catalog();
    }

    /// The volumes that hosts may connect to here, though no record of them has been read here.
    pub fn offers(&self) -> Vec<Offer> {
        let of = |group: &FailoverGroup| {
            let is_missed = |offer: &Offer| {
                self.phase(group) != Phase::Serving
                    || self
                        .node
                        .volume_named(&offer.name)
                        .is_ok_and(|volume| volume.known().is_none())
            };
            group
                .offers
                .borrow()
                .iter()
                .flatten()
                .filter(|offer| is_missed(offer))
                .cloned()
                .collect::<Vec<_>>()
        };
        self.groups.iter().flat_map(of).collect()
    }
}
