//! Heartbeats: what each node holds, and the volumes that it offers to the other's hosts.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Cluster, Estate};
use crate::cluster::{Beat, Offer, Peer, Reply, Request, Stage};
use crate::control::census::Phase;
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
        let served = self.estates.iter().filter(|estate| self.phase(estate) == Phase::Serving);
        let offers: BTreeMap<_, _> =
            served.map(|estate| (estate.name.clone(), self.node.offers(&estate.name))).collect();
        let bytes = serde_json::to_vec(&offers).expect("offers are plain data");
        let offers_mark = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes);
        let offers = (offers_mark != offers_known).then_some(offers);
        Reply::Beat { beat: self.own_beat(), offers_mark, offers }
    }

    fn own_beat(&self) -> Beat {
        let stage = |estate: &Estate| match self.phase(estate) {
            Phase::Standby => estate.released_at.get().map(|_| Stage::Released),
            Phase::Serving => Some(Stage::Serving),
            _ => Some(Stage::Starting),
        };
        let entry =
            |estate: &Estate| Some((estate.name.clone(), (self.own_pulse(estate), stage(estate)?)));
        let name = |estate: &Estate| estate.name.clone();
        let lacks_quorum = |estate: &&Estate| !self.could_take(estate);
        let hindrance =
            |estate: &Estate| Some((name(estate), self.hindrances(estate).first()?.to_string()));
        let witnessed = |estate: &Estate| {
            Some((name(estate), estate.filed.borrow().get(&Peer::Witness)?.clone()))
        };
        Beat {
            sequence: self.ticks.get(),
            estates: self.estates.iter().filter_map(entry).collect(),
            reaches: self.peers().into_iter().filter(|peer| self.reaches(peer)).collect(),
            leaving: self.leaving.get(),
            cannot_take: self.estates.iter().filter(lacks_quorum).map(name).collect(),
            hindrances: self.estates.iter().filter_map(hindrance).collect(),
            witnessed: self.estates.iter().filter_map(witnessed).collect(),
        }
    }

    fn hear(&self, beat: Beat) {
        for estate in &self.estates {
            if let Some((pulse, _)) = beat.estates.get(&estate.name) {
                self.note_pulse(estate, pulse.clone());
            }
            if let Some(progress) = beat.witnessed.get(&estate.name) {
                self.remember(estate, &Peer::Witness, progress.clone());
            }
        }
        self.beat.replace(beat);
    }

    /// What the partner last said of an estate, if it has the title.
    pub(super) fn partners_stage(&self, estate: &Estate) -> Option<Stage> {
        let beat = self.beat.borrow();
        let (pulse, stage) = beat.estates.get(&estate.name)?;
        (pulse.edition.title == *estate.title.borrow()).then_some(*stage)
    }

    fn take_offers(&self, estate: &str, offers: Vec<Offer>) {
        let Ok(estate) = self.estate(estate) else { return };
        let sound = offers.into_iter().filter(Offer::is_sound).take(MAX_VOLUMES);
        estate.offers.replace(Some(sound.collect()));
        self.node.publish_catalog();
    }

    /// The volumes that hosts may connect to here, though no record of them has been read here.
    pub fn offers(&self) -> Vec<Offer> {
        let of = |estate: &Estate| {
            let is_missed = |offer: &Offer| {
                self.phase(estate) != Phase::Serving
                    || self
                        .node
                        .volume_named(&offer.name)
                        .is_ok_and(|volume| volume.known().is_none())
            };
            estate
                .offers
                .borrow()
                .iter()
                .flatten()
                .filter(|offer| is_missed(offer))
                .cloned()
                .collect::<Vec<_>>()
        };
        self.estates.iter().flat_map(of).collect()
    }
}
