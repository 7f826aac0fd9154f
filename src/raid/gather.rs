//! Reading shards from whichever members can give them soonest.

use drivers::Command;

use super::channel::Report;
use super::local::Slot;
use super::ports::Ports;
use super::task::{Stop, Task};
use super::view::View;
use crate::gate::Class;
use crate::layout::{
    Band, MAX_DATA, MAX_PARITY, MemberIndex, MemberOffset, MemberSet, Piece, ShardSet,
};

/// The copy to read: a near one, and among those the one with the least to do.
#[inline]
pub fn best_copy<W: Copy>(view: &View, ports: &Ports<W>, copies: MemberSet) -> Option<MemberIndex> {
    let near = copies & !view.distant;
    let copies = if near.is_empty() { copies } else { near };
    if let Some(member) = copies.sole() {
        return Some(member);
    }
    copies.iter().min_by_key(|&member| ports.outstanding(view.members[member].port))
}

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
            let copied =
                if slot.class == Class::Rebuild { view.worth_copying } else { MemberSet::EMPTY };
            match plan(view, slot, band.at, want, bad, copied) {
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

    async fn reconstruct(&self, band: Band, have: ShardSet, missing: ShardSet) -> Result<(), Stop> {
        for shard in missing.iter() {
            let out = self.alloc(band.len).await?;
            self.slot().put(shard, out);
        }
        let (k, slot) = (usize::from(self.volume.geometry.k), &mut *self.slot());
        let used: ShardSet = have.iter().take(k).collect();
        let (mut sources, mut outs): ([&[u8]; MAX_DATA], [&mut [u8]; MAX_PARITY]) =
            Default::default();

        for (shard, buf) in slot.shards[..self.volume.geometry.width()].iter_mut().enumerate() {
            let Some(buf) = buf else { continue };
            if used.contains(shard) {
                sources[used.rank(shard)] = buf;
            } else if missing.contains(shard) {
                outs[missing.rank(shard)] = buf;
            }
        }
        self.volume.code.reconstruct_all(
            used.bits(),
            &sources[..k],
            missing.bits(),
            &mut outs[..missing.len()],
        );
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
        self.has_room_for(shards.len())?;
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

    /// Answers a host's read, and rewrites what failed to read on the way.
    pub async fn fetch(&self, piece: Piece, slow: MemberSet, bad: MemberSet) -> Result<(), Stop> {
        let (band, shard) = (piece.band.aligned(), usize::from(piece.first));
        let _lock = self.lock(band).await?;
        let state = self.view().state(band.at);
        if !state.is_written() {
            let mut zeros = self.alloc(piece.band.len).await?;
            zeros.fill(0);
            self.answer(Ok(Some(zeros)));
            return Ok(());
        }
        if self.view().any_lost(piece.band, piece.shards()) {
            return Err(Stop::Short);
        }
        self.slot().late = slow;
        self.gather(band, piece.shards(), bad).await?;
        let failed = self.slot().failed | bad;
        if state.needs_resync() {
            self.make_copies_agree(band, piece.shards()).await?;
        }
        let data = self.slot().shards[shard].as_ref().map(|buf| buf.view(piece.band.within(band)));
        self.answer(Ok(data));
        self.rewrite_failed(band, failed).await
    }

    /// After a crash the copies of a block may differ. Whichever a host sees first must stay.
    pub async fn make_copies_agree(&self, band: Band, shards: ShardSet) -> Result<(), Stop> {
        // The copy that was read is written too: a resync may have left it only in a cache.
        let copies = self.view().holders(band.at, shards);
        self.rewrite(band, if copies.len() == 1 { MemberSet::EMPTY } else { copies }, true).await?;
        self.until_settled().await
    }

    async fn rewrite_failed(&self, band: Band, failed: MemberSet) -> Result<(), Stop> {
        let failed = failed & self.view().writers & !self.slot().sources;
        if !failed.is_empty() {
            let shards = self.view().shards_on(band.at, failed);
            self.gather(band, shards, failed).await?;
            let written = self.rewrite(band, failed, false).await?;
            self.volume.counters.repaired_bytes.add(written.len() as u64 * u64::from(band.len));
        }
        Ok(())
    }
}

/// The shards to start reading, and the members to choose from: those of the lowest access level
/// that can help. Those that may be `copied` count as healthy, though their gates call every
/// read late.
fn plan(
    view: &View,
    slot: &Slot,
    at: MemberOffset,
    want: ShardSet,
    bad: MemberSet,
    copied: MemberSet,
) -> Option<(ShardSet, MemberSet)> {
    let [healthy, stalled, soft_failed] = view.readers;
    let trusted = view.trusted(at) & !slot.failed;
    let k = usize::from(view.geometry.k);
    [(healthy & !slot.late | copied) & !bad, stalled & !bad, soft_failed & !bad, soft_failed]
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
