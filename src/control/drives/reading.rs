//! Reading a drive's label, and telling a blank drive from one that is ours or somebody else's.

use std::collections::BTreeMap;

use drivers::{BALLAST_LABEL, IoError, PROBE_BYTES};

use super::slot::{Content, DriveSlot};
use super::table::Drives;
use crate::control::base::join_all;
use crate::format::frame::{FormatError, Kind};
use crate::format::label::{self, COPY_BYTES, Label};
use crate::raid::ports::PortId;
use crate::units::Size;

/// What a drive holds at this moment, before it is compared with the other drives.
pub struct Reading {
    pub content: Content,
    /// Set even if the drive is too small for it.
    pub label: Option<Label>,
    /// Where the copies lie that differ from `label`.
    pub outdated: Vec<u64>,
}

/// The newest of the copies, or else the most telling error.
pub fn newest_label(copies: &[Result<Label, FormatError>]) -> Result<&Label, FormatError> {
    let worst = copies
        .iter()
        .filter_map(|copy| copy.as_ref().err().copied())
        .max()
        .unwrap_or(FormatError::Absent);
    let newest = copies.iter().flatten().max_by_key(|label| label.transaction);
    newest.filter(|_| !matches!(worst, FormatError::Newer(_))).ok_or(worst)
}

pub async fn read_label_copies(
    drives: &Drives,
    slot: &DriveSlot,
    port: PortId,
) -> Result<Vec<Result<Label, FormatError>>, IoError> {
    let reads = label::copies(slot.size()).concat().into_iter().map(async |offset| {
        let frame = drives.io.read_frame(port, offset, COPY_BYTES, Kind::Label, 0).await?;
        Ok(frame.and_then(|frame| Label::decode(&frame)))
    });
    join_all(reads).await.into_iter().collect()
}

pub async fn read_drive(
    drives: &Drives,
    slot: &DriveSlot,
    port: PortId,
) -> Result<Reading, IoError> {
    let copies = read_label_copies(drives, slot, port).await?;
    // A surviving copy does not make the drive ours if something else has since been put on it.
    let signature = if copies[0].is_ok() { None } else { probe(drives, slot, port).await? };
    let is_foreign = signature.is_some_and(|what| what != BALLAST_LABEL);
    let newest = newest_label(&copies);
    let outdated = (label::copies(slot.size()).concat().into_iter().zip(&copies))
        .filter(|(_, copy)| copy.as_ref().ok() != newest.ok())
        .map(|(offset, _)| offset)
        .collect();
    let label = newest.ok().filter(|_| !is_foreign).cloned();
    Ok(Reading { content: classify(slot, newest, signature), label, outdated })
}

async fn probe(
    drives: &Drives,
    slot: &DriveSlot,
    port: PortId,
) -> Result<Option<&'static str>, IoError> {
    let (len, size) = (PROBE_BYTES as u64, slot.size());
    let head = drives.io.read_past_damage(port, 0, len).await?;
    Ok(drivers::probe(&head, &drives.io.read_past_damage(port, size - len, len).await?, size))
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
