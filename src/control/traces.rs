//! What labels say of volumes that are on other drives, for when `state_dir` is old or lost.

use std::rc::Rc;

use drivers::IoError;
use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::volume::{Volume, margin_of};
use crate::format::frame::{self, Kind};
use crate::format::group_record::Existence;
use crate::format::label::{Area, Label, RESERVED, Trace};
use crate::format::record::{MAX_SUPERBLOCK, Record};
use crate::health::DriveState;
use crate::layout::UNIT;
use crate::raid::ports::PortId;
use crate::time::Span;

const PERIOD: Span = Span::millis(500);

impl Volume {
    /// If members are out that could serve alone, a generation that they lack, and their last.
    fn lead(&self) -> Option<(u64, u64)> {
        let state = self.known()?;
        let description = &state.record.description;
        let out = description.members().filter(|(_, member)| !member.current);
        let theirs = out.map(|(_, member)| member.held.generation).max()?;
        margin_of(description, description.all() & !description.current())?;
        (state.committed_generation > theirs).then_some((state.committed_generation, theirs))
    }
}

impl Node {
    /// The traces on every drive that has been read, each with the name of its drive.
    pub fn traces(&self, wanted: impl Fn(&Trace) -> bool) -> Vec<(String, Trace)> {
        let on_drive = |slot: &Rc<DriveSlot>| {
            slot.label(|label| {
                let traces = label.traces.iter().filter(|trace| wanted(trace));
                traces.map(|trace| (slot.spec.name.clone(), trace.clone())).collect::<Vec<_>>()
            })
        };
        self.drives().iter().filter_map(on_drive).flatten().collect()
    }

    /// The latest generation that any label knows the volume to have reached.
    pub fn traced_generation(&self, volume: Uuid) -> u64 {
        let traces = self.traces(|trace| trace.volume == volume);
        traces.iter().map(|(_, trace)| trace.generation).max().unwrap_or(0)
    }

    /// Leaves a trace of each volume that had one of the areas `before`, and has it no more.
    pub(super) fn trace_departures(&self, before: &[Area], label: &mut Label) {
        for area in before {
            let existence = self.records.borrow().volumes.get(&area.volume).map(|it| it.existence);
            let stays = label.area(area.id).is_some_and(|now| now.volume == area.volume);
            if !stays && existence != Some(Existence::RolledBack) {
                let deleted = existence == Some(Existence::Deleted);
                label.add_trace(Trace { deleted, ..Trace::new(area.volume, &area.name) });
            }
        }
    }

    /// The first release freed areas without a trace, but left the first one's record in place.
    pub(super) async fn note_freed_record(
        &self,
        port: PortId,
        label: &mut Label,
    ) -> Result<(), IoError> {
        if !label.areas.is_empty() || !label.traces.is_empty() || label.transaction < 2 {
            return Ok(());
        }
        let start = self.read_past_damage(port, RESERVED, UNIT.into()).await?;
        let (area, room) = (frame::owner(&start), self.drive(port).size() - RESERVED);
        let frame = self
            .read_frame(port, RESERVED, room.min(MAX_SUPERBLOCK), Kind::Superblock, area)
            .await?;
        let record = frame.and_then(|frame| {
            Record::from_superblock(frame::open(Kind::Superblock, area, &frame)?)
        });
        let served = record.iter().map(|record| &record.description).find(|description| {
            description.stamp.generation > 1
                && !description.select(|member| member.drive == label.drive).is_empty()
        });
        label.traces.extend(served.map(|volume| Trace::new(volume.uuid, &volume.name)));
        Ok(())
    }

    /// Tells this appliance's drives of the volumes that they have no part in. It never ends.
    pub(super) async fn spread_traces(self: Rc<Self>) {
        while !self.stopping.get() {
            for slot in self.drives() {
                let is_up = self.drive_state(slot.index) == DriveState::Up && !slot.has_orphans();
                let Some(port) = slot.port().filter(|_| is_up) else { continue };
                let due = slot.label(|label| self.traces_due(&slot, label)).unwrap_or_default();
                if !due.is_empty() {
                    let add = |label: &mut Label| {
                        due.into_iter().for_each(|trace| label.add_trace(trace));
                        Ok(())
                    };
                    // A drive that fails here is tried again when it is back.
                    let _ = self.relabel(port, add).await;
                }
            }
            self.runtime.sleep(PERIOD - self.runtime.now() % PERIOD).await;
        }
    }

    /// Those of listed volumes, which could be created again, and of volumes with a stale plex.
    fn traces_due(&self, slot: &DriveSlot, label: &Label) -> Vec<Trace> {
        let due = |volume: &Rc<Volume>| {
            let lead = volume.lead();
            let is_due = match label.traces.iter().find(|trace| trace.volume == volume.uuid) {
                Some(trace) => lead.is_some_and(|(_, theirs)| trace.generation <= theirs),
                None => {
                    let is_listed =
                        || self.config.volumes.iter().any(|spec| spec.name == volume.base_name);
                    label.has_room_for_trace() && (lead.is_some() || is_listed())
                }
            };
            let generation = lead.map_or(0, |(ours, _)| ours);
            (is_due && label.areas.iter().all(|area| area.volume != volume.uuid))
                .then(|| Trace { generation, ..Trace::new(volume.uuid, &volume.base_name) })
        };
        let volumes = self.volumes_of(slot.spec.owner());
        let ours = volumes.iter().filter(|volume| volume.is_online() && self.is_home(label.node));
        // A volume that is all in memory is meant to be created again at every start.
        let lasts = |volume: &&Rc<Volume>| {
            self.records.borrow().volumes.get(&volume.uuid).is_some_and(|known| !known.volatile)
        };
        ours.filter(lasts).filter_map(due).collect()
    }
}
