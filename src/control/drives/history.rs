//! What is held against a drive, kept in `state_dir` under the drive's identity.
//!
//! Verdicts and warnings are saved at once. Counts are saved seldom, so a crash may lose some.

use drivers::DriveHealth;

use super::slot::{Content, DriveSlot, OpenHistory, Strikes};
use super::table::Drives;
use crate::api::MODEL;
use crate::health::ErrorCounts;
use crate::raid::ports::PortId;
use crate::time::{SECOND, Span};

const STRIKE_BLOCKS: u64 = 1024;
/// Strikes are forgotten after this long without one.
const STRIKES_LAST: Span = Span::minutes(24 * 60);
const LOOK_PERIOD: Span = Span::secs(10);
/// The least time between two saves that only counts have caused.
const SAVE_PERIOD: Span = Span::minutes(10);

/// Over all the time that the drive has had its label, or since the operator cleared them.
pub fn lasting_counts(drives: &Drives, slot: &DriveSlot) -> ErrorCounts {
    let open = slot.history.borrow();
    open.history.counts.plus_gain(open.counted, drives.monitor.borrow().counts(slot.index))
}

/// Takes up the history of the drive whose label has just been read.
pub fn recall(drives: &Drives, slot: &DriveSlot) {
    let (drive, before) = (slot.identity(), slot.history.borrow().drive);
    if drive.is_none() || drive != before {
        store(drives, slot);
        let known = drive.and_then(|drive| drives.store.records().histories.get(&drive).cloned());
        let counted = slot.history.borrow().counted;
        slot.history.replace(OpenHistory { drive, history: known.unwrap_or_default(), counted });
    }
}

/// Has the history saved, and says whether it had changed.
fn store(drives: &Drives, slot: &DriveSlot) -> bool {
    let Some(drive) = slot.history.borrow().drive else { return false };
    let counts = lasting_counts(drives, slot);
    let open = &mut *slot.history.borrow_mut();
    (open.history.counts, open.counted) = (counts, drives.monitor.borrow().counts(slot.index));
    let known = drives.store.records().histories.get(&drive).cloned();
    let has_changed = known.unwrap_or_default() != open.history;
    if has_changed {
        drives
            .store
            .record_soon(|records| _ = records.histories.insert(drive, open.history.clone()));
    }
    has_changed
}

/// As [`store`], also for a drive that has got its first label since it was opened.
fn save(drives: &Drives, slot: &DriveSlot) -> bool {
    if slot.port().is_some() && slot.history.borrow().drive.is_none() {
        slot.history.borrow_mut().drive = slot.identity();
    }
    store(drives, slot)
}

/// Says whether any had changed.
pub fn save_histories(drives: &Drives) -> bool {
    drives.select(|_| true).iter().fold(false, |any, slot| save(drives, slot) | any)
}

pub async fn keep_saving(drives: &Drives) {
    let mut pause = LOOK_PERIOD;
    loop {
        drives.cx.runtime.sleep(pause).await;
        pause = if save_histories(drives) { SAVE_PERIOD } else { LOOK_PERIOD };
    }
}

/// Makes an automatic soft failure last.
pub fn note_verdict(drives: &Drives, slot: &DriveSlot, why: String) {
    if let Some(drive) = slot.identity() {
        drives.store.record_soon(|records| records.set_verdict(&slot.spec.name, drive, why));
        save(drives, slot);
    }
}

/// Takes a reading of the drive's health log.
pub fn take_health(drives: &Drives, slot: &DriveSlot, log: Option<DriveHealth>) {
    slot.health.set(log);
    let is_used = matches!(*slot.content(), Content::Blank | Content::Labelled(..));
    // Another appliance's volume warns while it is being rebuilt, which passes by itself.
    let is_volume = slot.info().as_ref().is_some_and(|info| info.model == MODEL);
    let Some(log) = log.filter(|_| is_used && !is_volume) else { return };
    let warning = slot.history.borrow_mut().history.smart.take(&drives.cx.policy().health, &log);
    if let Some(why) = warning {
        drives.cx.warn("drive-warning", &slot.spec.name, format!("{why}, so it is drained"));
        save(drives, slot);
    }
}

pub fn checksum_errors(slot: &DriveSlot) -> u64 {
    slot.history.borrow().history.checksum_errors
}

/// Counts blocks that a drive has returned wrong. One fault often damages many, so a drive is
/// judged by *strikes*: one for each second in which any were found, or for very many.
pub fn note_checksum_errors(drives: &Drives, port: PortId, blocks: u64) {
    let (slot, now) = (drives.slot(port), drives.cx.runtime.now());
    let total = checksum_errors(&slot).saturating_add(blocks);
    slot.history.borrow_mut().history.checksum_errors = total;
    let mut strikes = slot.strikes.take();
    strikes.blocks += blocks;
    if strikes.count > 0 && now - strikes.last < SECOND && strikes.blocks < STRIKE_BLOCKS {
        return slot.strikes.set(strikes);
    }
    let count = if now - strikes.last < STRIKES_LAST { strikes.count + 1 } else { 1 };
    slot.strikes.set(Strikes { count, last: now, blocks: 0 });
    let what = format!("has returned wrong bytes with a good status, in {total} blocks so far");
    drives.cx.warn("checksum-error", &slot.spec.name, what);
    let limit = drives.cx.policy().health.checksum_error_limit;
    let why = "it keeps returning wrong bytes".to_string();
    if limit > 0 && count >= limit && slot.warning().is_none() {
        slot.history.borrow_mut().history.smart.warning = Some(why.clone());
        drives.cx.warn("drive-warning", &slot.spec.name, format!("{why}, so it is drained"));
        save(drives, &slot);
    }
    // Until then, a drive that holds the last redundancy is worth more than it costs.
    if limit > 0 && count / 4 >= limit {
        drives.monitor.borrow_mut().condemn(slot.index, why, now);
    }
}

/// Takes back the health log's warning. The same one does not drain the drive again.
pub fn accept_warning(drives: &Drives, slot: &DriveSlot) {
    slot.history.borrow_mut().history.smart.warning = None;
    slot.strikes.take();
    save(drives, slot);
}

pub fn clear_counts(drives: &Drives, slot: &DriveSlot) {
    let open = &mut *slot.history.borrow_mut();
    (open.history.counts, open.history.checksum_errors) = (ErrorCounts::default(), 0);
    slot.strikes.take();
    open.history.smart.forget_media_errors();
    open.counted = drives.monitor.borrow().counts(slot.index);
}
