//! Two paths that show one label: a clone, or a second path to the same drive.
//!
//! Paths, serial numbers and namespace identifiers can all differ for one drive, or agree for two.
//! So the only proof is a write: a label is rewritten by one path and then read by the other.

use std::cell::Cell;
use std::rc::Rc;

use drivers::IoError;

use super::calls::refuse;
use super::drive::DriveSlot;
use super::labels::{Content, newest_label};
use super::node::Node;
use crate::api::{CallError, ErrorKind};
use crate::format::label::{Area, Label};
use crate::raid::ports::PortId;
use crate::time::Span;

/// How long one drive waits for another to show or to rewrite its label.
const PATIENCE: Span = Span::secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Duplicate {
    SecondPath,
    Clone,
    /// The original's label could not be rewritten in time.
    Unproven,
}

impl Node {
    /// The other drive that had this label's identity when it was last read.
    fn twin_of(&self, slot: &DriveSlot, label: &Label) -> Option<Rc<DriveSlot>> {
        let is_twin = |other: &Rc<DriveSlot>| {
            other.index != slot.index && other.identity() == Some(label.drive)
        };
        self.drives().into_iter().find(is_twin)
    }

    /// The open drive that is used under this label's identity. Of two that are opened together,
    /// it is the one that still has its name.
    pub(super) async fn original_of(
        &self,
        slot: &DriveSlot,
        label: &Label,
    ) -> Option<Rc<DriveSlot>> {
        let patience = self.runtime.now() + PATIENCE;
        let namesake = self.drive_named(&label.name).ok().filter(|other| other.index != slot.index);
        let is_clear = || match self.twin_of(slot, label) {
            Some(twin) => twin.port() == twin.opening(),
            None => namesake.iter().all(|other| other.tried.get() || other.identity().is_some()),
        };
        self.runtime.until(|| is_clear() || self.runtime.reached(patience)).await;
        let twin = self.twin_of(slot, label)?;
        if twin.opening().is_none() {
            // The drive has moved here from there.
            twin.content.take();
            return None;
        }
        Some(twin)
    }

    async fn compare(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
        original: &DriveSlot,
    ) -> Result<Duplicate, IoError> {
        let Some(other_port) = original.port().filter(|_| !original.has_orphans()) else {
            return Ok(Duplicate::Unproven);
        };
        let before = self.read_label_copies(slot, port).await?;
        let rewritten = Rc::new(Cell::new(None));
        let (node, outcome) = (self.clone(), rewritten.clone());
        // The original is in use, so its transaction must end even if this task is given up on.
        self.runtime.spawn(async move {
            outcome.set(Some(node.relabel(other_port, |_| Ok(())).await.is_ok()));
        });
        let patience = self.runtime.now() + PATIENCE;
        self.runtime.until(|| rewritten.get().is_some() || self.runtime.reached(patience)).await;
        if rewritten.get() != Some(true) {
            return Ok(Duplicate::Unproven);
        }
        let after = self.read_label_copies(slot, port).await?;
        Ok(match (newest_label(&before), newest_label(&after)) {
            (Ok(before), Ok(after)) if before == after => Duplicate::Clone,
            (Ok(_), Ok(_)) => Duplicate::SecondPath,
            _ => Duplicate::Unproven,
        })
    }

    /// Why `slot` is not used beside `original`, and what can safely be done about it.
    pub(super) async fn explain_duplicate(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
        original: &DriveSlot,
    ) -> Result<String, IoError> {
        Ok(self.describe_duplicate(self.compare(slot, port, original).await?, slot, original))
    }

    fn describe_duplicate(
        &self,
        kind: Duplicate,
        slot: &DriveSlot,
        original: &DriveSlot,
    ) -> String {
        let (name, original) = (&slot.spec.name, &original.spec.name);
        let remove = match self.config.cluster {
            Some(_) => format!("take {name} out of the config of every member"),
            None => format!("run `ballast drive remove {name}`"),
        };
        match kind {
            Duplicate::SecondPath => {
                format!("it is a second path to drive {original}, which is used instead; {remove}")
            }
            Duplicate::Clone => format!(
                "it is a clone of drive {original}, which is used instead; if none of it is \
                 needed, run `ballast drive wipe {name}`"
            ),
            Duplicate::Unproven => format!(
                "it has the label of drive {original} and may be a second path to it, which only \
                 a write to {original} can rule out; wait until {original} is up, or {remove}"
            ),
        }
    }

    /// Reads a drive that was blank again, and sets it aside if it has been written since.
    pub(super) async fn verify_blank(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
    ) -> Result<(), IoError> {
        let _turn = self.runtime.lock(&slot.labelling).await;
        if !slot.is_blank() {
            return Ok(());
        }
        let why = match self.read_drive(slot, port).await?.content {
            Content::Blank | Content::Unknown => return Ok(()),
            Content::Untouchable(why) => why,
            Content::Labelled(label, _) => match self.twin_of(slot, &label) {
                Some(original) => self.explain_duplicate(slot, port, &original).await?,
                None => "it was blank and has since been labelled by another path, perhaps by \
                         another appliance; find out what else uses it"
                    .into(),
            },
        };
        self.set_content(slot, Content::Untouchable(why));
        self.drive_changes.set(self.drive_changes.get() + 1);
        Ok(())
    }

    /// Looks for the labels that were just written on the drives that are thought to be blank, so
    /// that a spare which is only a second path is not counted on until it is needed.
    pub(super) fn verify_blanks_soon(self: &Rc<Self>) {
        if !std::mem::take(&mut self.findings.borrow_mut().first_label_written) {
            return;
        }
        for slot in self.drives().into_iter().filter(|slot| slot.is_blank()) {
            let (node, Some(port)) = (self.clone(), slot.port()) else { continue };
            self.runtime.spawn(async move {
                let verify = async {
                    if node.read_label_copies(&slot, port).await?.iter().any(Result::is_ok) {
                        node.verify_blank(&slot, port).await?;
                    }
                    Ok::<(), IoError>(())
                };
                // If this fails, the drive is still verified before its first label.
                let _ = node.runtime.unless(|| !node.is_open(port), verify).await;
            });
        }
    }

    /// Refuses unless the drive, as it is now, is shown to be none that is in use.
    pub(super) async fn check_wipe_is_safe(
        self: &Rc<Self>,
        slot: &DriveSlot,
        port: PortId,
    ) -> Result<(), CallError> {
        let name = &slot.spec.name;
        let failed = |error| ErrorKind::Failed.because(format!("drive {name} failed: {error}"));
        let reading = self.read_drive(slot, port).await.map_err(failed)?;
        let Some(label) = reading.label else { return Ok(()) };
        if let Some(original) = self.twin_of(slot, &label) {
            return match self.compare(slot, port, &original).await.map_err(failed)? {
                Duplicate::Clone => Ok(()),
                kind => refuse(format!(
                    "drive {name} is not wiped: {}",
                    self.describe_duplicate(kind, slot, &original)
                )),
            };
        }
        let is_unclaimed = matches!(reading.content, Content::Labelled(..))
            && slot.identity() != Some(label.drive);
        match label.areas.iter().find(|area| is_unclaimed && self.may_be_in_use(area)) {
            Some(area) => refuse(format!(
                "drive {name} is not wiped: it holds a member of volume {} that no other drive \
                 here has; restart Ballast to have it used",
                area.name
            )),
            None => Ok(()),
        }
    }

    fn may_be_in_use(&self, area: &Area) -> bool {
        match self.volume(area.volume) {
            Some(volume) => volume.may_have(area.id),
            // The other node may be serving it.
            None => self.config.cluster.is_some() && !self.records.borrow().is_gone(area.volume),
        }
    }
}
