//! Finding out what is on a drive, and which drive it is.

use std::collections::BTreeMap;
use std::rc::Rc;

use drivers::{BALLAST_LABEL, IoError, PROBE_BYTES};

use super::discovery::Phase;
use super::drive::DriveSlot;
use super::labels::{Content, newest_label};
use super::node::Node;
use super::runtime::join_all;
use super::volume::read_record;
use crate::format::frame::{FormatError, Kind};
use crate::format::label::{self, COPY_BYTES, Label};
use crate::format::record::Description;
use crate::health::Move;
use crate::raid::ports::PortId;
use crate::units::Size;

/// What a drive holds at this moment, before it is compared with the other drives.
pub struct Reading {
    pub content: Content,
    /// Set even if the drive is too small for it.
    pub label: Option<Label>,
    /// Where the copies lie that differ from `label`.
    outdated: Vec<u64>,
}

/// By area, the record in it, for those that can be read.
pub type AreaRecords = BTreeMap<u64, Description>;

impl Node {
    /// Finds out what is on a drive that has just been opened.
    pub(super) async fn survey(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
    ) -> Result<(), IoError> {
        // A write that was under way when the last user ended may be in the drive's cache alone,
        // FUA or not. Recovery builds on what it reads, so that must not vanish at a power cut.
        self.flush(port).await?;
        let Reading { content, label, outdated } = self.read_drive(slot, port).await?;
        if slot.identity().is_some_and(|last| Some(last) != label.map(|label| label.drive)) {
            self.forget_previous_drive(slot, &content);
        }
        let content = match content {
            Content::Labelled(label, _) => self.take_up(slot, port, label, &outdated).await?,
            Content::Blank => {
                self.match_failures(slot, None, &AreaRecords::new());
                Content::Blank
            }
            other => other,
        };
        if matches!(content, Content::Untouchable(_)) {
            self.keep_failure(slot);
        }
        self.set_content(slot, content);
        Ok(())
    }

    pub(super) fn set_content(&self, slot: &DriveSlot, content: Content) {
        if let Content::Untouchable(why) = &content {
            self.warn("drive-unusable", &slot.spec.name, why.clone());
        }
        slot.content.replace(content);
    }

    pub(super) async fn read_label_copies(
        &self,
        slot: &DriveSlot,
        port: PortId,
    ) -> Result<Vec<Result<Label, FormatError>>, IoError> {
        let reads = label::copies(slot.size()).concat().into_iter().map(async |offset| {
            let frame = self.read_frame(port, offset, COPY_BYTES, Kind::Label, 0).await?;
            Ok(frame.and_then(|frame| Label::decode(&frame)))
        });
        join_all(reads).await.into_iter().collect()
    }

    pub(super) async fn read_drive(
        &self,
        slot: &DriveSlot,
        port: PortId,
    ) -> Result<Reading, IoError> {
        let copies = self.read_label_copies(slot, port).await?;
        // A surviving copy does not make the drive ours if something else has since been put on it.
        let signature = if copies[0].is_ok() { None } else { self.probe(slot, port).await? };
        let is_foreign = signature.is_some_and(|what| what != BALLAST_LABEL);
        let newest = newest_label(&copies);
        let outdated = (label::copies(slot.size()).concat().into_iter().zip(&copies))
            .filter(|(_, copy)| copy.as_ref().ok() != newest.ok())
            .map(|(offset, _)| offset)
            .collect();
        let label = newest.ok().filter(|_| !is_foreign).cloned();
        Ok(Reading { content: classify(slot, newest, signature), label, outdated })
    }

    async fn probe(&self, slot: &DriveSlot, port: PortId) -> Result<Option<&'static str>, IoError> {
        let (len, size) = (PROBE_BYTES as u64, slot.size());
        let head = self.read_past_damage(port, 0, len).await?;
        Ok(drivers::probe(&head, &self.read_past_damage(port, size - len, len).await?, size))
    }

    /// What was held against the last drive at this path says nothing about the next.
    fn forget_previous_drive(&self, slot: &DriveSlot, now: &Content) {
        slot.content.take();
        self.findings.borrow_mut().exchanged.insert(slot.index);
        if !matches!(now, Content::Untouchable(_)) {
            // A drive that is open can always be restored.
            let _ = self.monitor.borrow_mut().command(slot.index, Move::Up, self.runtime.now());
        }
    }

    /// Makes this path the one by which the drive with `label` is used, unless another is.
    async fn take_up(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
        mut label: Label,
        outdated: &[u64],
    ) -> Result<Content, IoError> {
        if let Some(why) = self.reason_to_stay_removed(slot, &label) {
            return Ok(Content::Untouchable(why));
        }
        if let Some(original) = self.original_of(slot, &label).await {
            let why = self.explain_duplicate(slot, port, &original).await?;
            return Ok(Content::Untouchable(why));
        }
        slot.content.replace(Content::Labelled(label.clone(), BTreeMap::new()));
        let _turn = self.runtime.lock(&slot.labelling).await;
        let records = self.read_area_records(port, &label).await?;
        self.meet(slot, &label);
        records.values().for_each(|record| self.revive_if_served(record, &label));
        self.match_failures(slot, Some(&label), &records);
        if self.drive_state(slot.index).is_open() {
            // A copy that is behind could otherwise win when the others are next rewritten.
            for &offset in outdated {
                self.write(port, offset, &label.encode(), true).await?;
            }
            self.note_freed_record(port, &mut label).await?;
        }
        // A split that was cut short may have written an area's new record, and not yet its label.
        for area in &mut label.areas {
            if let Some(record) = records.get(&area.id).filter(|it| it.uuid != area.volume) {
                (area.volume, area.name) = (record.uuid, record.name.clone());
            }
        }
        let owners = records.into_iter().map(|(area, record)| (area, record.uuid)).collect();
        Ok(Content::Labelled(label, owners))
    }

    fn meet(&self, slot: &DriveSlot, label: &Label) {
        let node = self.records.borrow().node;
        match node {
            // At the start all the labels have a say, in `settle_identity`.
            None if self.phase("") == Phase::Surveying => {}
            None => self.record_soon(|records| records.node = Some(label.node)),
            Some(_) if !self.is_home(label.node) && !slot.tried.get() => {
                let what = format!(
                    "is a foreign drive, labelled by appliance {}; its volumes yield their names \
                     to this appliance's own",
                    label.node
                );
                self.warn("drive-foreign", &slot.spec.name, what);
            }
            Some(_) => {}
        }
    }

    async fn read_area_records(&self, port: PortId, label: &Label) -> Result<AreaRecords, IoError> {
        let reads = label.areas.iter().map(async |area| {
            let found = read_record(self, port, area.clone(), false).await?;
            Ok(found.record.ok().map(|record| (area.id, record.description)))
        });
        join_all(reads).await.into_iter().filter_map(Result::transpose).collect()
    }
}

fn classify(
    slot: &DriveSlot,
    label: Result<&Label, FormatError>,
    signature: Option<&str>,
) -> Content {
    let wipe = format!("if none of it is needed, run `ballast drive wipe {}`", slot.spec.name);
    Content::Untouchable(match (label, signature) {
        (_, Some(what)) if what != BALLAST_LABEL => format!("it holds {what}; {wipe}"),
        (Err(FormatError::Absent), None) => return Content::Blank,
        (Err(error @ FormatError::Newer(_)), _) => format!("its label cannot be used: {error}"),
        (Err(_), _) => format!("every copy of its label is damaged; {wipe}"),
        (Ok(label), _) if label.used_end() > slot.size() => format!(
            "it has shrunk to {}, and its label needs {}; restore its size, or {wipe}",
            Size(slot.size()),
            Size(label.used_end())
        ),
        (Ok(label), _) => return Content::Labelled(label.clone(), BTreeMap::new()),
    })
}
