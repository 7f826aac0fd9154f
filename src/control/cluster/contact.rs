//! Asking other members, heartbeats, and who counts as silent.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Cluster, Estate, PATIENCE};
use crate::cluster::{Answer, Beat, Offer, Peer, Reply, Request, Stage};
use crate::control::census::Phase;
use crate::control::volume::MAX_VOLUMES;

#[derive(Clone, Default)]
pub struct Contact {
    /// The tick of its last answer.
    answered: Option<u64>,
    /// Since then.
    failures: u64,
    pub error: Option<String>,
    /// The operator has been told that it is lost.
    reported: bool,
}

impl Cluster {
    pub(super) async fn ask(&self, peer: &Peer, request: Request) -> Answer {
        let answer = if *peer == self.own_site() {
            Ok(self.answer(&self.config.node, request).await)
        } else {
            let (fulfil, answer) = self.node.promise();
            self.network.ask(peer, request, Box::new(fulfil));
            answer.await
        };
        let mut contacts = self.contacts.borrow_mut();
        let contact = contacts.entry(peer.clone()).or_default();
        match &answer {
            Ok(_) => {
                (contact.answered, contact.failures) = (Some(self.ticks.get()), 0);
                contact.error = None;
            }
            Err(error) => {
                (contact.failures, contact.error) = (contact.failures + 1, Some(error.clone()))
            }
        }
        answer
    }

    /// As [`Self::ask`], but a silent peer is not waited for.
    pub(super) async fn ask_unless_silent(&self, peer: &Peer, request: Request) -> Answer {
        let answer = self.node.runtime.unless(|| self.is_silent(peer), self.ask(peer, request));
        answer.await.unwrap_or_else(|| Err(self.complaint(peer)))
    }

    pub(super) fn complaint(&self, peer: &Peer) -> String {
        let error = self.contact(peer, |contact| contact.error.clone());
        error.unwrap_or_else(|| format!("{peer} does not answer"))
    }

    fn contact<T>(&self, peer: &Peer, look: impl FnOnce(&Contact) -> T) -> T {
        look(self.contacts.borrow().get(peer).unwrap_or(&Contact::default()))
    }

    pub(super) fn silence(&self, peer: &Peer) -> u64 {
        self.ticks.get() - self.contact(peer, |contact| contact.answered.unwrap_or(0))
    }

    pub(super) fn is_lost(&self, peer: &Peer) -> bool {
        self.silence(peer) >= PATIENCE && *peer != self.own_site()
    }

    /// Lost, or turning connections away.
    pub(super) fn is_silent(&self, peer: &Peer) -> bool {
        self.is_lost(peer) || self.contact(peer, |contact| contact.failures >= 2)
    }

    pub(super) fn reaches(&self, peer: &Peer) -> bool {
        !self.is_silent(peer) && self.contact(peer, |contact| contact.answered.is_some())
    }

    pub(super) fn peers(&self) -> Vec<Peer> {
        let keepers = self.estates.iter().flat_map(|estate| estate.keepers.all().cloned());
        let peers: std::collections::BTreeSet<_> = keepers.chain([Peer::Partner]).collect();
        peers.into_iter().collect()
    }

    pub(super) async fn next_tick(&self) {
        let tick = self.ticks.get();
        self.node.runtime.until(|| self.ticks.get() > tick).await;
    }

    pub(super) async fn tick(self: Rc<Self>) {
        loop {
            self.node.runtime.sleep(self.period()).await;
            self.ticks.set(self.ticks.get() + 1);
            self.peers().iter().for_each(|peer| self.report(peer));
            for slot in self.node.drives().iter().filter(|slot| slot.borrowed) {
                if self.is_lost(&Peer::Site(slot.spec.site().into())) {
                    self.node.fail_drive_now(slot, "its site does not answer");
                }
            }
        }
    }

    fn report(&self, peer: &Peer) {
        let (lost, subject) = (self.is_lost(peer), peer.to_string());
        let mut contacts = self.contacts.borrow_mut();
        let was_lost =
            std::mem::replace(&mut contacts.entry(peer.clone()).or_default().reported, lost);
        drop(contacts);
        match (was_lost, lost) {
            (false, true) => self.node.warn("link-down", &subject, self.complaint(peer)),
            (true, false) => self.node.tell("link-up", &subject, "answers again".into()),
            _ => {}
        }
    }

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
        Beat {
            sequence: self.ticks.get(),
            estates: self.estates.iter().filter_map(entry).collect(),
            reaches: self.peers().into_iter().filter(|peer| self.reaches(peer)).collect(),
            leaving: self.leaving.get(),
        }
    }

    fn hear(&self, beat: Beat) {
        for estate in &self.estates {
            if let Some((pulse, _)) = beat.estates.get(&estate.name) {
                self.note_pulse(estate, pulse.clone());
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
