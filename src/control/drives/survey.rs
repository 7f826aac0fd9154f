//! Finding out what is on a drive, and which drive it is.

use std::collections::BTreeMap;
use std::rc::Rc;

use drivers::IoError;

use super::area_record::read_record;
use super::reading::Reading;
use super::slot::{Content, DriveSlot};
use super::table::{Drives, Phase};
use super::{duplicates, reading, zeroing};
use crate::control::base::{AreaRecords, join_all};
use crate::format::frame::{self, Kind};
use crate::format::group_record::{Existence, KnownVolume};
use crate::format::label::{Label, RESERVED, Trace};
use crate::format::record::{Description, MAX_SUPERBLOCK, Record};
use crate::health::Move;
use crate::layout::UNIT;
use crate::raid::ports::PortId;

/// Finds out what is on a drive that has just been opened.
pub async fn survey(drives: &Rc<Drives>, slot: &DriveSlot, port: PortId) -> Result<(), IoError> {
    // A write that was under way when the last user ended may be in the drive's cache alone,
    // FUA or not. Recovery builds on what it reads, so that must not vanish at a power cut.
    drives.io.flush(port).await?;
    let Reading { content, label, outdated } = reading::read_drive(drives, slot, port).await?;
    if slot.identity().is_some_and(|last| Some(last) != label.map(|label| label.drive)) {
        forget_previous_drive(drives, slot, &content);
    }
    let content = match content {
        Content::Labelled(label, _) => take_up(drives, slot, port, label, &outdated).await?,
        Content::Blank => {
            let verdicts = drives.store.match_failures(&slot.spec.name, None, &AreaRecords::new());
            enforce_failure(drives, slot, verdicts);
            Content::Blank
        }
        other => other,
    };
    if matches!(content, Content::Untouchable(_)) {
        keep_failure(drives, slot);
    }
    drives.set_content(slot, content);
    Ok(())
}

/// What was held against the last drive at this path says nothing about the next.
fn forget_previous_drive(drives: &Drives, slot: &DriveSlot, now: &Content) {
    slot.content.take();
    slot.exchanged.set(true);
    if !matches!(now, Content::Untouchable(_)) {
        // A drive that is open can always be restored.
        let _ = drives.command(slot, Move::Up);
    }
}

/// Makes this path the one by which the drive with `label` is used, unless another is.
async fn take_up(
    drives: &Rc<Drives>,
    slot: &DriveSlot,
    port: PortId,
    mut label: Label,
    outdated: &[u64],
) -> Result<Content, IoError> {
    if let Some(why) = reason_to_stay_removed(drives, slot, &label) {
        return Ok(Content::Untouchable(why));
    }
    if let Some(original) = duplicates::original_of(drives, slot, &label).await {
        let why = duplicates::explain_duplicate(drives, slot, port, &original).await?;
        return Ok(Content::Untouchable(why));
    }
    slot.content.replace(Content::Labelled(label.clone(), BTreeMap::new()));
    slot.move_corruption();
    let _guard = drives.cx.runtime.lock(&slot.labelling).await;
    let records = read_area_records(drives, port, &label).await?;
    note_appliance(drives, slot, &label);
    records.values().for_each(|record| revive_if_served(drives, record, &label));
    let verdicts = drives.store.match_failures(&slot.spec.name, Some(&label), &records);
    enforce_failure(drives, slot, verdicts);
    if drives.state(slot.index).is_open() {
        // A copy that is behind could otherwise win when the others are next rewritten.
        for &offset in outdated {
            drives.io.write(port, offset, &label.encode(), true).await?;
        }
        note_freed_record(drives, port, &mut label).await?;
        zeroing::try_out(drives, slot, port).await?;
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

fn note_appliance(drives: &Drives, slot: &DriveSlot, label: &Label) {
    let node = drives.store.records().node;
    match node {
        // At the start all the labels have a say, in `settle_identity`.
        None if drives.phase("") == Phase::Surveying => {}
        None => drives.store.record_soon(|records| records.node = Some(label.node)),
        Some(_) if !drives.is_home(label.node) && !slot.tried.get() => {
            let what = format!(
                "is a foreign drive, labelled by appliance {}; its volumes yield their names \
                 to this appliance's own",
                label.node
            );
            drives.cx.warn("drive-foreign", &slot.spec.name, what);
        }
        Some(_) => {}
    }
}

async fn read_area_records(
    drives: &Drives,
    port: PortId,
    label: &Label,
) -> Result<AreaRecords, IoError> {
    let reads = label.areas.iter().map(async |area| {
        let found = read_record(&drives.io, port, area.clone(), false).await?;
        Ok(found.record.ok().map(|record| (area.id, record.description)))
    });
    join_all(reads).await.into_iter().filter_map(Result::transpose).collect()
}

/// Keeps a removed drive from being written or its volumes started, unless it is needed here.
fn reason_to_stay_removed(drives: &Drives, slot: &DriveSlot, label: &Label) -> Option<String> {
    let may_have = |area| drives.user.get().and_then(|user| user.may_have(area));
    let is_needed = label.areas.iter().any(|area| may_have(area) == Some(true));
    (slot.is_searched() && !is_needed)
        .then(|| "it was removed, and holds no missing member; it is closed again".into())
}

/// Takes back the word that a volume is gone, if `record` shows that it was served afterwards.
fn revive_if_served(drives: &Drives, record: &Description, label: &Label) {
    let generation = record.stamp.generation;
    let is_disproved = |known: &KnownVolume| match (known.existence, &known.vote) {
        // A volume leaves its first generation only once its creation has committed.
        (Existence::RolledBack, _) => generation > 1,
        (Existence::Deleted, Some(vote)) => generation > vote.generation,
        // The first release did not say how far a volume had come when it was deleted.
        (Existence::Deleted, None) => !drives.is_home(label.node),
        (Existence::Creating | Existence::Exists, _) => false,
    };
    if drives.store.records().volumes.get(&record.uuid).is_some_and(is_disproved) {
        drives.store.note_volume(record.uuid, |known| {
            (known.existence, known.vote) = (Existence::Exists, None);
        });
        let what = "is gone according to state_dir, but its drives show that it was served \
                    since, so it is kept";
        drives.cx.warn("records-outdated", &record.name, what.into());
    }
}

/// The first release freed areas without a trace, but left the first one's record in place.
async fn note_freed_record(
    drives: &Drives,
    port: PortId,
    label: &mut Label,
) -> Result<(), IoError> {
    if !label.areas.is_empty() || !label.traces.is_empty() || label.transaction < 2 {
        return Ok(());
    }
    let start = drives.io.read_past_damage(port, RESERVED, UNIT.into()).await?;
    let (area, room) = (frame::owner(&start), drives.slot(port).size() - RESERVED);
    let frame = drives
        .io
        .read_frame(port, RESERVED, room.min(MAX_SUPERBLOCK), Kind::Superblock, area)
        .await?;
    let record = frame
        .and_then(|frame| Record::from_superblock(frame::open(Kind::Superblock, area, &frame)?));
    let served = record.iter().map(|record| &record.description).find(|description| {
        description.stamp.generation > 1
            && !description.select(|member| member.drive == label.drive).is_empty()
    });
    label.traces.extend(served.map(|volume| Trace::new(volume.uuid, &volume.name)));
    Ok(())
}

/// A drive whose label cannot be used may be the failed one, so the verdict on its name stands.
fn keep_failure(drives: &Drives, slot: &DriveSlot) {
    let soft = drives.store.records().failed_drives.get(&slot.spec.name).copied();
    enforce_failure(drives, slot, [soft, soft]);
}

fn enforce_failure(drives: &Drives, slot: &DriveSlot, [before, soft]: [Option<bool>; 2]) {
    let moves: &[Move] = match soft {
        Some(false) => &[Move::Up, Move::Down],
        Some(true) => &[Move::SoftFail],
        None if before.is_some() => &[Move::Up],
        None => &[],
    };
    for &step in moves {
        // Each of these moves is open to a drive that has just been read.
        let _ = drives.command(slot, step);
    }
}
