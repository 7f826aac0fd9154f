//! Giving a blank drive its first label, once it is certain that the drive is still blank.

use std::collections::BTreeMap;
use std::rc::Rc;

use drivers::IoError;

use super::slot::{Content, DriveSlot};
use super::table::Drives;
use super::{duplicates, reading};
use crate::format::label::Label;
use crate::raid::ports::PortId;

impl Drives {
    /// Gives a drive its first label, if it is blank. It is read again first, and the caller holds
    /// the lock on changes, so of two paths to one blank drive the second finds the first's label.
    pub async fn label_if_blank(self: &Rc<Self>, slot: &DriveSlot) -> Result<(), IoError> {
        let port = slot.port().ok_or(IoError::Gone)?;
        let transaction = async {
            self.verify_blank(slot, port).await?;
            let _guard = self.cx.runtime.lock(&slot.labelling).await;
            if !slot.is_blank() {
                return Ok(());
            }
            let label = Label {
                drive: self.cx.random_uuid(),
                node: self.identity(),
                name: slot.spec.name.clone(),
                transaction: 1,
                features: Vec::new(),
                areas: Vec::new(),
                traces: Vec::new(),
            };
            self.erase_ends(slot, port).await?;
            self.write_label(slot, port, &label.encode()).await?;
            slot.content.replace(Content::Labelled(label, BTreeMap::new()));
            self.first_label_written.set(true);
            Ok(())
        };
        let ended = self.cx.runtime.unless(|| !self.is_open(port), transaction).await;
        ended
            .unwrap_or(Err(IoError::Gone))
            .inspect_err(|_| self.fail_port(port, "its label cannot be written"))
    }

    /// Reads a drive that was blank again, and sets it aside if it has been written since.
    async fn verify_blank(self: &Rc<Self>, slot: &DriveSlot, port: PortId) -> Result<(), IoError> {
        let _guard = self.cx.runtime.lock(&slot.labelling).await;
        if !slot.is_blank() {
            return Ok(());
        }
        let why = match reading::read_drive(self, slot, port).await?.content {
            Content::Blank | Content::Unknown => return Ok(()),
            Content::Untouchable(why) => why,
            Content::Labelled(label, _) => match duplicates::twin_of(self, slot, &label) {
                Some(original) => {
                    duplicates::explain_duplicate(self, slot, port, &original).await?
                }
                None => "it was blank and has since been labelled by another path, perhaps by \
                         another appliance; find out what else uses it"
                    .into(),
            },
        };
        self.set_content(slot, Content::Untouchable(why));
        self.note_change();
        Ok(())
    }

    /// Looks for the labels that were just written on the drives that are thought to be blank, so
    /// that a spare which is only a second path is not counted on until it is needed.
    pub fn verify_blanks_soon(self: &Rc<Self>) {
        if !self.first_label_written.take() {
            return;
        }
        for slot in self.usable().into_iter().filter(|slot| slot.is_blank()) {
            let (drives, Some(port)) = (self.clone(), slot.port()) else { continue };
            self.cx.runtime.spawn(async move {
                let verify = async {
                    if reading::read_label_copies(&drives, &slot, port)
                        .await?
                        .iter()
                        .any(Result::is_ok)
                    {
                        drives.verify_blank(&slot, port).await?;
                    }
                    Ok::<(), IoError>(())
                };
                // If this fails, the drive is still verified before its first label.
                let _ = drives.cx.runtime.unless(|| !drives.is_open(port), verify).await;
            });
        }
    }
}
