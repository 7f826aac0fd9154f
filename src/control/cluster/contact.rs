//! Which other members answer, and which count as silent or lost.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::member::{Cluster, Contact, PATIENCE};
use crate::cluster::Peer;

impl Cluster {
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
        let voters = self.groups.iter().flat_map(|group| group.voters.all().cloned());
        let peers: BTreeSet<_> = voters.chain([Peer::Partner]).collect();
        peers.into_iter().collect()
    }

    pub(super) async fn next_tick(&self) {
        let tick = self.ticks.get();
        self.cx.runtime.until(|| self.ticks.get() > tick).await;
    }

    pub(super) async fn tick(self: Rc<Self>) {
        loop {
            self.cx.runtime.sleep(self.period()).await;
            self.ticks.set(self.ticks.get() + 1);
            self.peers().iter().for_each(|peer| self.report(peer));
            for slot in self.drives.usable().iter().filter(|slot| slot.imported) {
                if let Some(port) = slot.opening()
                    && self.is_lost(&Peer::Site(slot.spec.site().into()))
                {
                    self.drives.fail_port(port, "its site does not answer");
                }
            }
        }
    }

    pub fn report(&self, peer: &Peer) {
        let (lost, subject) = (self.is_lost(peer), peer.to_string());
        let mut contacts = self.contacts.borrow_mut();
        let was_lost =
            std::mem::replace(&mut contacts.entry(peer.clone()).or_default().reported, lost);
        drop(contacts);
        match (was_lost, lost) {
            (false, true) => self.cx.warn("link-down", &subject, self.complaint(peer)),
            (true, false) => self.cx.info("link-up", &subject, "answers again".into()),
            _ => {}
        }
    }
}
