//! A forced takeover's mark on a volume: the plexes that it leaves behind, and their return.

use super::history::read_record;
use super::{State, Volume};
use crate::format::group_record::Disaster;
use crate::format::label::Area;
use crate::format::record::{Export, Outcasts};
use crate::raid::ports::PortId;

const OUTCASTS_KEPT: usize = 8;
/// Puts the survivors' record beyond any generation that the lost site can have reached alone.
const GENERATION_LEAP: u64 = 1_000_000;

impl Volume {
    pub fn disaster(&self) -> Option<Disaster> {
        self.node.records.borrow().volumes.get(&self.uuid)?.disaster
    }

    /// If it is offline and has no such orders yet, assembles it again under these.
    pub async fn declare_disaster(&self, disaster: Disaster) {
        let node = &self.node;
        // An attempt that is under way may bring it online without any.
        node.runtime.until(|| self.is_online() || !self.active.get()).await;
        if self.is_online() || self.disaster().is_some() {
            return;
        }
        node.note_volume(self.uuid, |known| known.disaster = Some(disaster));
        let attempts = self.attempts.get();
        node.drive_changes.set(node.drive_changes.get() + 1);
        node.runtime.until(|| self.attempts.get() > attempts || self.is_retired()).await;
    }

    /// Takes out the plexes of which no member is left, and gives the volume its new identity.
    pub(super) fn part_from_lost_plexes(&self, state: &mut State, disaster: Disaster) {
        let description = &state.record.description;
        let survives = |plex: u8| {
            !description.select(|member| member.plex == plex && member.current).is_empty()
        };
        let lost = description.select(|member| !survives(member.plex));
        if lost.is_empty() {
            return;
        }
        let (areas, retired) = (description.areas(lost), description.retired.clone());
        state.remove_members(lost);
        let description = state.describe();
        // Their data is for the operator to give up.
        description.retired = retired;
        description.outcasts.push(Outcasts { volume: self.node.random_uuid(), areas, name: None });
        description.outcasts.drain(..description.outcasts.len().saturating_sub(OUTCASTS_KEPT));
        description.export.identity = disaster.identity.or(description.export.identity);
        description.stamp.generation += GENERATION_LEAP;
    }

    /// If this area was left behind, makes it a member of a read-only volume that no host sees.
    /// Each area is changed alike, so they agree with each other as they did before.
    pub async fn receive_outcast(&self, port: PortId, area: &Area) {
        let outcasts =
            self.known().and_then(|state| state.record.description.outcasts_with(area.id).cloned());
        let Some(Outcasts { volume, areas, .. }) = outcasts else { return };
        let node = &self.node;
        let read = node
            .runtime
            .unless(|| !node.is_open(port), read_record(node, port, area.clone(), true));
        let Some(Ok(found)) = read.await else { return };
        let Ok(mut record) = found.record.clone() else { return };
        record.keep_only(record.description.select(|member| areas.contains(&member.area)));
        let description = &mut record.description;
        (description.uuid, description.home, description.restricted) =
            (volume, uuid::Uuid::nil(), true);
        description.stamp.generation += 1;
        let export = std::mem::take(&mut description.export);
        description.export =
            Export { identity: None, hidden: true, reservations: Vec::new(), ..export };
        description.outcasts.clear();
        let what = format!(
            "{} is back from the lost site; what it holds becomes a read-only volume, and is \
             never merged",
            node.drive(port).spec.name
        );
        node.warn("volume-diverged", &self.ballot(), what);
        self.rehome(record, vec![&found]).await;
        node.drive_changes.set(node.drive_changes.get() + 1);
    }
}
