//! Areas that their volumes no longer list.

use super::node::Node;
use crate::format::record::Description;
use crate::health::DriveState;

impl Node {
    /// Frees the areas of deleted volumes, of replaced members, and of changes that were cut short.
    /// Those that a forced takeover left behind become a volume instead.
    pub async fn free_areas(&self) {
        let _turn = self.runtime.lock(&self.changing).await;
        for slot in self.drives() {
            let Some(port) = slot.port().filter(|_| self.drive_state(slot.index) == DriveState::Up)
            else {
                continue;
            };
            for (area, owner, has_record) in slot.areas() {
                if let Some(volume) = self.volume(owner).filter(|volume| volume.is_online()) {
                    volume.receive_outcast(port, &area).await;
                }
                let left_behind = self.volume(owner).filter(|volume| {
                    let is_unlisted = |description: &Description| {
                        description.select(|member| member.area == area.id) == 0
                            && (!has_record || description.retired.contains(&area.id))
                    };
                    volume.is_online()
                        && volume
                            .known()
                            .is_some_and(|state| is_unlisted(&state.record.description))
                });
                let unused = match left_behind {
                    Some(volume) => volume.sweep().await.is_ok(),
                    None => self.records.borrow().is_gone(owner),
                };
                if unused && !slot.has_orphans() {
                    // A drive that fails here is tried again when it is back.
                    let _ = self
                        .relabel(port, |label| {
                            label.areas.retain(|kept| kept.id != area.id);
                            Ok(())
                        })
                        .await;
                }
            }
        }
    }
}
