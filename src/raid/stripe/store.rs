//! Writing the shards in a task's slot to the members, through the journal if they are new.

use drivers::{Command, Op};

use super::new_sums::{enter_sums, overwrites_first_write, sum_shards};
use crate::layout::{Band, MemberOffset, MemberSet, ShardSet};
use crate::raid::slot::Slot;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

impl Task {
    /// Changes the stripe: journals `shards` or their sums, if the volume has a journal of either,
    /// and then writes them in place. `changed` are the data shards among them.
    #[inline]
    pub async fn store(
        &self,
        band: Band,
        shards: ShardSet,
        changed: ShardSet,
        fua: bool,
    ) -> Result<(), Stop> {
        let (volume, journalled) = (&self.volume, self.view().journal_bytes != 0);
        assert!(self.core.locks.borrow().is_held(self.id), "a stripe changes only under its lock");
        sum_shards(&self.view(), &mut self.slot(), changed);
        if overwrites_first_write(self, band) {
            self.flush().await?;
        }
        let ready = self.until(|view| {
            let state = view.state(band.at);
            let holders = view.holders(band.at, changed | view.geometry.parity_shards());
            let targets = view.targets(state) & holders;
            let computed = targets.is_subset(view.holders(band.at, shards));
            if self.check_revision(view).is_err() || !view.is_prepared(state) || !computed {
                return Some(Err(Stop::Retry));
            }
            let (mut journal, epoch) = (volume.journal.borrow_mut(), volume.epoch.get());
            if view.holds_writes {
                return None;
            } else if journalled {
                journal.has_room(&self.core, view, epoch, band, targets).then_some(())?;
                enter_sums(self, view, band)?;
                journal.append(&self.core, view, epoch, self.id, band, targets);
            } else {
                self.has_room(targets)?;
            }
            Some(Ok((holders, targets)))
        });
        let (holders, mut targets) = ready.await??;
        let _epoch = volume.enter_epoch(&self.core);
        volume.note_update(&self.core, band, holders, targets);
        if journalled {
            targets &= !self.settle(band.at).await?;
            self.until(|_| self.has_room(targets)).await?;
        }
        self.put_shards(band, targets, fua && volume.geometry.journal == 0);
        self.settle(band.at).await.map(drop)
    }

    /// Makes durable the writes that have ended. Those in a stripe journal already are.
    pub async fn flush(&self) -> Result<(), Stop> {
        self.until(|view| self.has_room(view.writers)).await?;
        let _epoch = self.volume.enter_epoch(&self.core);
        self.slot().failed = MemberSet::EMPTY;
        for member in self.view().writers.iter() {
            self.submit(&self.view(), &mut self.slot(), member, None, Command::flush());
        }
        self.wait_for_writers().await?;
        self.until_settled().await
    }

    /// Waits for the writes in flight, and until each member that missed one is marked stale.
    #[inline]
    async fn settle(&self, at: MemberOffset) -> Result<MemberSet, Stop> {
        let missed = self.wait_for_writers().await?;
        if !missed.is_empty() {
            self.prepare(at, |view, state| (missed & view.all).is_subset(state.stale())).await?;
        }
        Ok(missed)
    }

    /// Gives `members` what the stripe already holds, and says which of them now have it. As the
    /// content does not change, there is nothing to journal or to mark.
    pub async fn rewrite(
        &self,
        band: Band,
        members: MemberSet,
        fua: bool,
    ) -> Result<MemberSet, Stop> {
        self.until(|_| self.has_room(members)).await?;
        self.check_revision(&self.view())?;
        let targets = members & self.view().targets(self.view().state(band.at));
        let _epoch = self.volume.enter_epoch(&self.core);
        self.slot().failed = MemberSet::EMPTY;
        self.put_shards(band, targets, fua);
        Ok(targets & !self.wait_for_writers().await?)
    }

    /// After a crash the copies of a block may differ. Whichever a host sees first must stay.
    pub async fn make_copies_agree(&self, band: Band, shards: ShardSet) -> Result<(), Stop> {
        // The copy that was read is written too: a resync may have left it only in a cache.
        let copies = self.view().holders(band.at, shards);
        self.rewrite(band, if copies.len() == 1 { MemberSet::EMPTY } else { copies }, true).await?;
        self.until_settled().await
    }

    #[inline]
    fn put_shards(&self, band: Band, targets: MemberSet, fua: bool) {
        let (view, slot): (&View, &mut Slot) = (&self.view(), &mut self.slot());
        slot.failed = MemberSet::EMPTY;
        for (shard, column) in view.geometry.columns(band.at).enumerate() {
            for member in (view.columns[column] & targets).iter() {
                let offset = view.members[member].offset(band.at);
                let command = match &mut slot.shards[shard] {
                    Some(buf) => Command::write(offset, buf.share(0..buf.len()).into(), fua),
                    None => Command { fua, ..Command::range(Op::Zero, offset, band.len) },
                };
                self.submit(view, slot, member, None, command);
            }
        }
    }
}
