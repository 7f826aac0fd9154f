//! Reading shards from whichever members can give them soonest, and give them right.

use drivers::Command;

use super::leaf::poll_sums;
use super::steering::{best_copy, lagging};
use super::verify::{are_right, blank_shards, check_read_shards, choices};
use crate::gate::Class;
use crate::layout::{Band, MemberOffset, MemberSet, ShardSet};
use crate::raid::channel::{JobKind, Report};
use crate::raid::slot::Slot;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

impl Task {
    /// Fills the slot with the shards in `want`, read or reconstructed. Members that are `bad` here
    /// are tried last of all. With checksums all the data in the slot is right, but parity may be
    /// just what a member holds.
    pub async fn gather(&self, band: Band, want: ShardSet, bad: MemberSet) -> Result<(), Stop> {
        self.read(band, want, bad, MemberSet::EMPTY).await?;
        if !self.complete(band, want).await? {
            self.gather_past_wrong_parity(band, want, bad).await?;
        }
        Ok(())
    }

    /// As [`Self::gather`], for shards that are to be copied to other members. With checksums,
    /// parity is therefore computed from the data.
    pub async fn gather_to_copy(
        &self,
        band: Band,
        want: ShardSet,
        bad: MemberSet,
    ) -> Result<(), Stop> {
        let data = self.volume.geometry.data_shards();
        if self.view().sums.is_none() || want.is_subset(data) {
            return self.gather(band, want, bad).await;
        }
        self.gather(band, data, bad).await?;
        self.discard_parity(band);
        self.encode(band).await
    }

    pub fn discard_parity(&self, band: Band) {
        let parity = self.volume.geometry.parity_shards();
        self.slot().discard(parity, self.view().holders(band.at, parity));
    }

    /// Reconstructs what the slot lacks of `want`. Says whether that matches its sums, and
    /// otherwise leaves it out.
    async fn complete(&self, band: Band, want: ShardSet) -> Result<bool, Stop> {
        let (have, data) = (self.slot().have, self.volume.geometry.data_shards());
        if want.is_subset(have) {
            return Ok(true);
        } else if self.view().sums.is_none() {
            return self.reconstruct(band, have, want & !have).await.map(|()| true);
        }
        // New parity is right only if all the data that it stands for is.
        let missing = if (want & !have).is_subset(data) { want } else { want | data } & !have;
        self.reconstruct(band, have, missing).await?;
        let is_right = are_right(self, band, missing & data);
        if !is_right {
            self.slot().discard(missing, MemberSet::EMPTY);
        }
        Ok(is_right)
    }

    /// Reads all the data that any member can give, however slowly, and tries each choice of
    /// parity for the rest.
    #[cold]
    async fn gather_past_wrong_parity(
        &self,
        band: Band,
        want: ShardSet,
        bad: MemberSet,
    ) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let parity = self.view().holders(band.at, geometry.parity_shards());
        self.discard_parity(band);
        for shard in geometry.data_shards().iter() {
            match self.read(band, ShardSet::of(shard), bad, parity).await {
                Ok(()) | Err(Stop::Short) => {}
                Err(stop) => return Err(stop),
            }
        }
        let missing = geometry.data_shards() & !self.slot().have;
        let usable = parity & self.view().trusted(band.at) & !self.slot().failed;
        for chosen in choices(usable, missing.len()) {
            match self.read(band, want, bad, parity & !chosen).await {
                Ok(()) if self.complete(band, want).await? => {
                    self.report(Report::Damaged { band, kind: JobKind::Scrub });
                    return Ok(());
                }
                Ok(()) | Err(Stop::Short) => self.discard_parity(band),
                Err(stop) => return Err(stop),
            }
        }
        Err(Stop::Short)
    }

    /// Reads `want`, or else any k shards, from members that are not `shunned`. A read that turns
    /// out late is raced, not cancelled. The band's sums are read beside the shards.
    async fn read(
        &self,
        band: Band,
        want: ShardSet,
        bad: MemberSet,
        shunned: MemberSet,
    ) -> Result<(), Stop> {
        let k = usize::from(self.volume.geometry.k);
        let mut reported = MemberSet::EMPTY;
        let read = self.until(|view| {
            if let Err(stop) = self.check_revision(view) {
                return Some(Err(stop));
            }
            let slot = &mut *self.slot();
            let has_sums = poll_sums(self, view, slot, band);
            if has_sums && view.sums.is_some() {
                check_read_shards(self, view, slot, band);
                self.zero_blank_shards(view, slot, band, want)?;
            }
            if want.is_subset(slot.have) || slot.have.len() >= k {
                return has_sums.then_some(Ok(()));
            }
            slot.late |= view.clogged(&self.core.ports.borrow());
            let copied =
                if slot.class == Class::Rebuild { view.worth_copying } else { MemberSet::EMPTY };
            let lagging = lagging(view, &self.core.ports.borrow(), view.readers[0]);
            match plan(view, slot, band.at, want, Preferences { bad, shunned, copied, lagging }) {
                Some((shards, usable)) => {
                    self.read_shards(view, slot, band, shards, usable).and(None)
                }
                None if !slot.pending.is_empty() || !has_sums => None,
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
        read?
    }

    /// Blocks that were never written need no read.
    #[inline]
    fn zero_blank_shards(
        &self,
        view: &View,
        slot: &mut Slot,
        band: Band,
        want: ShardSet,
    ) -> Option<()> {
        for shard in blank_shards(view, slot, band, want & !slot.have).iter() {
            let zeros = self.core.scratch.borrow_mut().alloc(band.len as usize);
            let mut zeros = zeros.or_else(|| self.starve())?;
            zeros.fill(0);
            slot.put(shard, zeros);
        }
        Some(())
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
    /// They are not read at all.
    shunned: MemberSet,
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
    Preferences { bad, shunned, copied, lagging }: Preferences,
) -> Option<(ShardSet, MemberSet)> {
    let [healthy, stalled, soft_failed] = view.readers;
    let trusted = view.trusted(at) & !slot.failed & !shunned;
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
