//! The calls to a drive's file system, any of which may never return.
//!
//! A drive has one at a time, so a hung file system holds a bounded number of threads.

use std::pin::pin;
use std::sync::Arc;

use drivers::{Drive, DriveError, DriveUri};

use super::DriveSlot;
use crate::api::Trouble;
use crate::control::node::Node;
use crate::time::Span;

/// A file that takes longer to open counts as missing. The other drivers have their own limits.
const OPEN_PATIENCE: Span = Span::secs(10);
const ANSWER_PATIENCE: Span = Span::secs(2);

impl Node {
    /// Waits for `opening` to end, but lets those go on that wait for the drive's first try.
    pub(super) async fn await_opening<T>(
        &self,
        slot: &DriveSlot,
        opening: impl Future<Output = T>,
    ) -> T {
        let mut opening = pin!(opening);
        if matches!(slot.spec.uri, DriveUri::File(_)) && !slot.borrowed && !slot.tried.get() {
            let deadline = self.runtime.now() + OPEN_PATIENCE;
            let is_late = || self.runtime.reached(deadline);
            if let Some(opened) = self.runtime.unless(is_late, opening.as_mut()).await {
                return opened;
            }
            let why = format!("its file system has not answered for {OPEN_PATIENCE}");
            self.note_failure(slot, why);
            slot.tried.set(true);
        }
        opening.await
    }

    /// Runs [`Drive::check`], off the control core if it may block.
    pub(super) async fn check_drive(
        &self,
        slot: &DriveSlot,
        drive: &Arc<dyn Drive>,
    ) -> Result<(), DriveError> {
        if !drive.check_may_block() {
            return drive.check();
        }
        slot.asked.set(Some(self.runtime.now()));
        let drive = drive.clone();
        self.offload(move |_| drive.check()).await
    }

    /// The drive's state is left to the health monitor, which weighs what its volumes can spare.
    pub fn drive_trouble(&self, slot: &DriveSlot) -> Option<Trouble> {
        let waited = self.runtime.now().saturating_sub(slot.asked.get()?);
        (waited >= ANSWER_PATIENCE).then(|| Trouble {
            subject: format!("drive {}", slot.spec.name),
            reason: format!("its file system has not answered for {waited:#}"),
            next_step: format!("repair the file system that holds {}", slot.spec.uri),
        })
    }
}
