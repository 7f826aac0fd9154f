//! The holder's pulse and ledger, on two drives of each plex.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;

use super::{Cluster, Estate};
use crate::cluster::Peer;
use crate::control::drive::DriveSlot;
use crate::control::runtime::join_all;
use crate::format::frame::Kind;
use crate::format::ledger::Ledger;
use crate::format::mailbox::{self, LEDGER_AT, LEDGER_ROOM, PULSE_AT, Pulse};
use crate::units::SECOND;
use crate::volume::UNIT;
use crate::volume::ports::PortId;

const PER_PLEX: usize = 2;

impl Cluster {
    fn addressee(&self, estate: &Estate) -> u64 {
        mailbox::addressee(&self.config.name, &estate.name)
    }

    /// Of the drives that take writes, the first two of each plex.
    fn mailbox_drives(&self, estate: &Estate) -> BTreeSet<u16> {
        let mut chosen = BTreeSet::new();
        for volume in self.node.volumes_of(&estate.name) {
            let Some(state) = volume.known() else { continue };
            let mut plexes = BTreeMap::<u8, BTreeSet<u16>>::new();
            for (slot, member) in state.record.description.members() {
                if (state.writers & state.readers[0]) >> slot & 1 == 1 {
                    plexes.entry(member.plex).or_default().insert(state.seats[slot].port.drive);
                }
            }
            chosen
                .extend(plexes.into_values().flat_map(|drives| drives.into_iter().take(PER_PLEX)));
        }
        chosen
    }

    /// Each drive goes at its own pace, so one that hangs holds up no other.
    pub(super) async fn fill_mailboxes(&self, estate: &Estate) {
        let (node, chosen) = (&self.node, std::cell::RefCell::new((0, BTreeSet::new())));
        let is_chosen = |port: &PortId| {
            let (tick, drives) = &mut *chosen.borrow_mut();
            if std::mem::replace(tick, self.ticks.get()) != self.ticks.get() {
                *drives = self.mailbox_drives(estate);
            }
            drives.contains(&port.drive)
        };
        let fill = async |slot: &DriveSlot| {
            let (site, mut delivered) = (Peer::Site(slot.spec.site().into()), None);
            // So a site whose drives have a ledger that its deed lacks knows that it forgot.
            let is_filed = || estate.has_filed(&site, &estate.ledger.borrow().edition);
            loop {
                let (tick, number) = (self.ticks.get(), estate.ledger.borrow().edition.number);
                let was_filed = is_filed();
                let has_news = || {
                    (!was_filed || estate.ledger.borrow().edition.number != number) && is_filed()
                };
                node.runtime.until(|| self.ticks.get() > tick || has_news()).await;
                let Some(port) = slot.port().filter(is_chosen) else { continue };
                let pulse = self.own_pulse(estate);
                let is_new = delivered != Some((port, pulse.edition.clone())) && is_filed();
                let ledger = is_new
                    .then(|| mailbox::encode(self.addressee(estate), &*estate.ledger.borrow()));
                let write = async {
                    node.write(
                        port,
                        PULSE_AT,
                        &mailbox::encode(self.addressee(estate), &pulse),
                        false,
                    )
                    .await?;
                    match ledger.filter(|ledger| ledger.len() as u64 <= LEDGER_ROOM) {
                        Some(ledger) => node.write(port, LEDGER_AT, &ledger, true).await,
                        None => Ok(()),
                    }
                };
                match node.runtime.unless(|| !node.is_open(port), write).await {
                    Some(Ok(())) if is_new => delivered = Some((port, pulse.edition)),
                    Some(Err(_)) => node.fail_port(port, "its mailbox cannot be written"),
                    _ => {}
                }
            }
        };
        let drives = node.drives_of(&estate.name);
        join_all(drives.iter().map(|slot| fill(slot))).await;
    }

    pub(super) async fn read_pulse(&self, estate: &Estate) -> Option<Pulse> {
        self.read_letters(estate, PULSE_AT, UNIT.into(), self.period() / 2).await.into_iter().max()
    }

    pub(super) async fn read_ledgers(&self, estate: &Estate) -> Vec<Ledger> {
        self.read_letters(estate, LEDGER_AT, LEDGER_ROOM, 2 * SECOND).await
    }

    /// From those of this site's drives that answer within `patience`.
    async fn read_letters<T: DeserializeOwned>(
        &self,
        estate: &Estate,
        offset: u64,
        room: u64,
        patience: u64,
    ) -> Vec<T> {
        let (node, addressee) = (&self.node, self.addressee(estate));
        let deadline = node.runtime.now() + patience;
        let read = async |port: PortId| {
            let frame = node.read_frame(port, offset, room, Kind::Mailbox, addressee);
            let give_up = || !node.is_open(port) || node.runtime.reached(deadline);
            mailbox::decode(addressee, &node.runtime.unless(give_up, frame).await?.ok()?.ok()?)
        };
        let ports = self.local_drives(estate).into_iter().filter_map(|slot| slot.opening());
        join_all(ports.map(&read)).await.into_iter().flatten().collect()
    }
}
