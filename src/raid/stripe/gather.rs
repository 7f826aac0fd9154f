//! Reading shards from whichever members can give them soonest.

use drivers::Command;

use super::steering::{best_copy, lagging};
use crate::gate::Class;
use crate::layout::{Band, MemberOffset, MemberSet, ShardSet};
use crate::raid::channel::Report;
use crate::raid::slot::Slot;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

impl Task {
    /// Fills the slot with the shards in `want`, read or reconstructed. A read that turns out late
    /// is raced, not cancelled. Members that are `bad` here are tried last of all.
    pub async fn gather(&self, band: Band, want: ShardSet, bad: MemberSet) -> Result<(), Stop> {
        let k = usize::from(self.volume.geometry.k);
        let mut reported = MemberSet::EMPTY;
        let read = self.until(|view| {
            if let Err(stop) = self.check_revision(view) {
                return Some(Err(stop));
            }
            let slot = &mut *self.slot();
            if want.is_subset(slot.have) || slot.have.len() >= k {
                return Some(Ok(()));
            }
            slot.late |= view.clogged(&self.core.ports.borrow());
            let copied =
                if slot.class == Class::Rebuild { view.worth_copying } else { MemberSet::EMPTY };
            let lagging = lagging(view, &self.core.ports.borrow(), view.readers[0]);
            match plan(view, slot, band.at, want, Preferences { bad, copied, lagging }) {
                Some((shards, usable)) => {
                    self.read_shards(view, slot, band, shards, usable).and(None)
                }
                None if !slot.pending.is_empty() => None,
                None => {
                    // Only bad blocks make data unreadable. A drive that fails in any other way
                    // is dropped, and if it is needed the volume is offline until it returns.
                    let broken = view.writers & (slot.failed & !slot.media | !view.readers[2]);
                    if !broken.is_subset(reported) {
                        reported |= broken;
                        self.report(Report::Failed { members: broken, number: view.number });
                    }
                    broken.is_empty().then_some(Err(Stop::Short))
                }
            }
        });
        let read = read.await;
        self.abandon(MemberSet::ALL);
        read??;
        let have = self.slot().have;
        if !want.is_subset(have) {
            self.reconstruct(band, have, want & !have).await?;
        }
        Ok(())
    }

    fn read_shards(
        &self,
        view: &View,
        slot: &mut Slot,
        band: Band,
        shards: ShardSet,
        usable: MemberSet,
    ) -> Option<()> {
        self.has_room_for(shards.len(), usable)?;
        for shard in shards.iter() {
            let copies = view.columns[view.geometry.column(band.at, shard)] & usable;
            let member = best_copy(view, &self.core.ports.borrow(), copies)?;
            let buf = self
                .core
                .scratch
                .borrow_mut()
                .alloc(band.len as usize)
                .or_else(|| self.starve())?;
            let read = Command::read(view.members[member].offset(band.at), buf);
            self.submit(view, slot, member, Some(shard as u8), read);
        }
        Some(())
    }
}

/// What sets some members apart from others whose drives are in the same state.
struct Preferences {
    /// They are tried last of all.
    bad: MemberSet,
    /// They count as healthy, though their gates call every read late.
    copied: MemberSet,
    /// They are read only if the other healthy members are not enough.
    lagging: MemberSet,
}

/// The shards to start reading, and the members to choose from: those of the lowest access level
/// that can help.
fn plan(
    view: &View,
    slot: &Slot,
    at: MemberOffset,
    want: ShardSet,
    Preferences { bad, copied, lagging }: Preferences,
) -> Option<(ShardSet, MemberSet)> {
    let [healthy, stalled, soft_failed] = view.readers;
    let trusted = view.trusted(at) & !slot.failed;
    let k = usize::from(view.geometry.k);
    let prompt = (healthy & !slot.late | copied) & !bad;
    [prompt & !lagging, prompt, stalled & !bad, soft_failed & !bad, soft_failed]
        .into_iter()
        .find_map(|level| {
            let usable = level & trusted;
            let coming = slot.have | view.shards_on(at, usable & slot.pending);
            let offered = view.shards_on(at, usable) & !coming;
            if want.is_subset(coming | offered) {
                return Some((want & !coming, usable));
            }
            let needed = k.saturating_sub(coming.len());
            let choice = (offered & want).iter().chain((offered & !want).iter()).take(needed);
            let shards: ShardSet = choice.collect();
            (shards.len() == needed).then_some((shards, usable))
        })
}
