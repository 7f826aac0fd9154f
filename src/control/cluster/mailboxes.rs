//! The holder's drive heartbeat and group record, on two drives of each plex.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;

use super::{Cluster, FailoverGroup};
use crate::cluster::Peer;
use crate::control::drive::DriveSlot;
use crate::control::runtime::join_all;
use crate::format::frame::Kind;
use crate::format::group_record::GroupRecord;
use crate::format::mailbox::{
    self, DriveHeartbeat, GROUP_RECORD_AT, GROUP_RECORD_ROOM, HEARTBEAT_AT,
};
use crate::layout::UNIT;
use crate::raid::ports::PortId;
use crate::time::{SECOND, Span};

const PER_PLEX: usize = 2;

impl Cluster {
    fn addressee(&self, group: &FailoverGroup) -> u64 {
        mailbox::addressee(&self.config.name, &group.name)
    }

    /// Of the drives that take writes, the first two of each plex.
    fn mailbox_drives(&self, group: &FailoverGroup) -> BTreeSet<u16> {
        let mut chosen = BTreeSet::new();
        for volume in self.node.volumes_of(&group.name) {
            let Some(state) = volume.known() else { continue };
            let mut plexes = BTreeMap::<u8, BTreeSet<u16>>::new();
            for (slot, member) in state.record.description.members() {
                if (state.writers & state.readers[0]).contains(slot) {
                    plexes.entry(member.plex).or_default().insert(state.seats[slot].port.drive);
                }
            }
            chosen
                .extend(plexes.into_values().flat_map(|drives| drives.into_iter().take(PER_PLEX)));
        }
        chosen
    }

    /// Each drive goes at its own pace, so one that hangs holds up no other.
    pub(super) async fn fill_mailboxes(&self, group: &FailoverGroup) {
        let (node, chosen) = (&self.node, std::cell::RefCell::new((0, BTreeSet::new())));
        let is_chosen = |port: &PortId| {
            let (tick, drives) = &mut *chosen.borrow_mut();
            if std::mem::replace(tick, self.ticks.get()) != self.ticks.get() {
                *drives = self.mailbox_drives(group);
            }
            drives.contains(&port.drive)
        };
        let fill = async |slot: &DriveSlot| {
            let (site, mut delivered) = (Peer::Site(slot.spec.site().into()), None);
            // So a site whose drives have a group record that its promise lacks knows that it forgot.
            let is_filed = || group.has_filed(&site, &group.group_record.borrow().version);
            loop {
                let (tick, number) = (self.ticks.get(), group.group_record.borrow().version.number);
                let was_filed = is_filed();
                let has_news = || {
                    (!was_filed || group.group_record.borrow().version.number != number)
                        && is_filed()
                };
                node.runtime.until(|| self.ticks.get() > tick || has_news()).await;
                let Some(port) = slot.port().filter(is_chosen) else { continue };
                let heartbeat = self.own_heartbeat(group);
                let is_new = delivered != Some((port, heartbeat.version.clone())) && is_filed();
                let group_record = is_new
                    .then(|| mailbox::encode(self.addressee(group), &*group.group_record.borrow()));
                let write = async {
                    node.write(
                        port,
                        HEARTBEAT_AT,
                        &mailbox::encode(self.addressee(group), &heartbeat),
                        false,
                    )
                    .await?;
                    match group_record
                        .filter(|group_record| group_record.len() as u64 <= GROUP_RECORD_ROOM)
                    {
                        Some(group_record) => {
                            node.write(port, GROUP_RECORD_AT, &group_record, true).await
                        }
                        None => Ok(()),
                    }
                };
                match node.runtime.unless(|| !node.is_open(port), write).await {
                    Some(Ok(())) if is_new => delivered = Some((port, heartbeat.version)),
                    Some(Err(_)) => node.fail_port(port, "its mailbox cannot be written"),
                    _ => {}
                }
            }
        };
        let drives = node.drives_of(&group.name);
        join_all(drives.iter().map(|slot| fill(slot))).await;
    }

    pub(super) async fn read_heartbeat(&self, group: &FailoverGroup) -> Option<DriveHeartbeat> {
        self.read_letters(group, HEARTBEAT_AT, UNIT.into(), self.period() / 2)
            .await
            .into_iter()
            .max()
    }

    pub(super) async fn read_group_records(&self, group: &FailoverGroup) -> Vec<GroupRecord> {
        self.read_letters(group, GROUP_RECORD_AT, GROUP_RECORD_ROOM, 2 * SECOND).await
    }

    /// From those of this site's drives that answer within `patience`.
    async fn read_letters<T: DeserializeOwned>(
        &self,
        group: &FailoverGroup,
        offset: u64,
        room: u64,
        patience: Span,
    ) -> Vec<T> {
        let (node, addressee) = (&self.node, self.addressee(group));
        let deadline = node.runtime.now() + patience;
        let read = async |port: PortId| {
            let frame = node.read_frame(port, offset, room, Kind::Mailbox, addressee);
            let give_up = || !node.is_open(port) || node.runtime.reached(deadline);
            mailbox::decode(addressee, &node.runtime.unless(give_up, frame).await?.ok()?.ok()?)
        };
        let ports = self.local_drives(group).into_iter().filter_map(|slot| slot.opening());
        join_all(ports.map(&read)).await.into_iter().flatten().collect()
    }
}
