//! Finishing or undoing what a change that was cut short has left on the drives.

use std::rc::Rc;

use super::table::Volumes;
use super::volume::{Volume, hand_over_splits, may_free, receive_outcast};
use crate::control::drives::DriveSlot;
use crate::format::label::{Area, Label};
use crate::format::record::Member;
use crate::health::DriveState;
use crate::raid::ports::PortId;

enum Fate {
    Kept,
    /// A growth or a conversion was cut short, and the member has only its own extents.
    Trimmed(Member),
    SplitOff,
    Outcast,
    Freed,
}

impl Volumes {
    /// Frees the areas of deleted volumes, of replaced members, and of changes that were cut short.
    /// Those that a split or a forced takeover left behind become a volume instead.
    pub async fn free_areas(&self) {
        let _guard = self.lock_changes().await;
        for slot in self.drives.usable() {
            let Some(port) =
                slot.port().filter(|_| self.drives.state(slot.index) == DriveState::Up)
            else {
                continue;
            };
            for (area, owner, has_record) in slot.areas() {
                // A volume that waits for its vote would keep the lock from every other.
                let is_working = |volume: &Rc<Volume>| {
                    volume.is_online() && self.store.vote_obstacle(owner).is_none()
                };
                if let Some(volume) = self.get(owner).filter(is_working) {
                    self.reclaim(&volume, port, &area, has_record).await;
                } else if self.store.records().is_gone(owner)
                    && self.store.is_existence_saved(owner)
                {
                    self.free_area(&slot, port, area.id).await;
                }
            }
        }
    }

    /// Does with an area what the record of its volume, which is online, says.
    async fn reclaim(&self, volume: &Volume, port: PortId, area: &Area, has_record: bool) {
        match fate_of(volume, area, has_record) {
            Fate::Kept => {}
            Fate::Trimmed(member) => self.shrink(port, |label| label.trim(&member)).await,
            Fate::SplitOff => hand_over_splits(volume).await,
            Fate::Outcast => receive_outcast(volume, port, area).await,
            Fate::Freed => {
                if may_free(volume, port, area).await && volume.checkpoint().await.is_ok() {
                    self.free_area(&self.drives.slot(port), port, area.id).await;
                }
            }
        }
    }

    async fn free_area(&self, slot: &DriveSlot, port: PortId, id: u64) {
        if !slot.has_orphans() {
            self.shrink(port, |label| label.areas.retain(|kept| kept.id != id)).await;
        }
    }

    async fn shrink(&self, port: PortId, change: impl FnOnce(&mut Label)) {
        let change = |label: &mut Label| {
            change(label);
            Ok(())
        };
        // A drive that fails here is tried again when it is back.
        let _ = self.drives.relabel(port, change).await;
    }
}

fn fate_of(volume: &Volume, area: &Area, has_record: bool) -> Fate {
    let Some(state) = volume.known() else { return Fate::Kept };
    let description = &state.record.description;
    let member = description.members().find(|(_, member)| member.area == area.id);
    match (member, description.outcasts_with(area.id)) {
        // One that is not current may hold a history in which the growth took effect.
        (Some((_, member)), _) if member.current && area.surplus(member) > 0 => {
            Fate::Trimmed(member.clone())
        }
        (Some(_), _) => Fate::Kept,
        (None, Some(outcasts)) if outcasts.name.is_some() => Fate::SplitOff,
        _ if !has_record || description.retired.contains(&area.id) => Fate::Freed,
        (None, Some(_)) => Fate::Outcast,
        (None, None) => Fate::Kept,
    }
}
