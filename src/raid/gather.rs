//! Reading shards from whichever members can give them soonest.

use drivers::Command;

use super::channel::Report;
use super::geometry::{Band, MAX_DATA, MAX_PARITY, Members, Piece, Shards, bits};
use super::local::Slot;
use super::ports::Ports;
use super::regions::{NEEDS_RESYNC, WRITTEN};
use super::task::{Stop, Task};
use super::view::View;
use crate::gate::Class;

/// The copy to read: a near one, and among those the one with the least to do.
#[inline]
pub fn best_copy<W: Copy>(view: &View, ports: &Ports<W>, copies: Members) -> Option<usize> {
    let near = copies & !view.distant;
    let copies = if near == 0 { copies } else { near };
    if copies.is_power_of_two() {
        return Some(copies.trailing_zeros() as usize);
    }
    bits(copies).min_by_key(|&member| ports.outstanding(view.members[member].port))
}

impl Task {
    /// Fills the slot with the shards in `want`, read or reconstructed. A read that turns out late
    /// is raced, not cancelled. Members that are `bad` here are tried last of all.
    pub async fn gather(&self, band: Band, want: Shards, bad: Members) -> Result<(), Stop> {
        let k = u32::from(self.volume.geometry.k);
        let mut reported = 0;
        let read = self.until(|view| {
            if let Err(stop) = self.check_revision(view) {
                return Some(Err(stop));
            }
            let slot = &mut *self.slot();
            if want & !slot.have == 0 || slot.have.count_ones() >= k {
                return Some(Ok(()));
            }
            let copied = if slot.class == Class::Rebuild { view.worth_copying } else { 0 };
            match plan(view, slot, band.at, want, bad, copied) {
                Some((shards, usable)) => {
                    self.read_shards(view, slot, band, shards, usable).and(None)
                }
                None if slot.pending != 0 => None,
                None => {
                    // Only bad blocks make data unreadable. A drive that fails in any other way
                    // is dropped, and if it is needed the volume is offline until it returns.
                    let broken = view.writers & (slot.failed & !slot.media | !view.readers[2]);
                    if broken & !reported != 0 {
                        reported |= broken;
                        self.report(Report::Failed { members: broken, number: view.number });
                    }
                    (broken == 0).then_some(Err(Stop::Short))
                }
            }
        });
        let read = read.await;
        self.abandon(Members::MAX);
        read??;
        let have = self.slot().have;
        if want & !have != 0 {
            self.reconstruct(band, have, want & !have).await?;
        }
        Ok(())
    }

    async fn reconstruct(&self, band: Band, have: Shards, missing: Shards) -> Result<(), Stop> {
        for shard in bits(missing) {
            let out = self.alloc(band.len).await?;
            self.slot().put(shard, out);
        }
        let (k, slot) = (usize::from(self.volume.geometry.k), &mut *self.slot());
        let used: Shards = bits(have).take(k).map(|shard| 1 << shard).sum();
        let (mut sources, mut outs): ([&[u8]; MAX_DATA], [&mut [u8]; MAX_PARITY]) =
            Default::default();
        let rank = |mask: Shards, shard: usize| (mask & ((1 << shard) - 1)).count_ones() as usize;
        for (shard, buf) in slot.shards[..self.volume.geometry.width()].iter_mut().enumerate() {
            let Some(buf) = buf else { continue };
            if used >> shard & 1 == 1 {
                sources[rank(used, shard)] = buf;
            } else if missing >> shard & 1 == 1 {
                outs[rank(missing, shard)] = buf;
            }
        }
        self.volume.code.reconstruct_all(
            used,
            &sources[..k],
            missing,
            &mut outs[..missing.count_ones() as usize],
        );
        Ok(())
    }

    fn read_shards(
        &self,
        view: &View,
        slot: &mut Slot,
        band: Band,
        shards: Shards,
        usable: Members,
    ) -> Option<()> {
        self.has_room(shards.into())?;
        for shard in bits(shards) {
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
    pub async fn fetch(&self, piece: Piece, slow: Members, bad: Members) -> Result<(), Stop> {
        let (band, shard) = (piece.band.aligned(), usize::from(piece.first));
        let _lock = self.lock(band).await?;
        let state = self.view().state(band.at);
        if state & WRITTEN == 0 {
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
        if state & NEEDS_RESYNC != 0 {
            self.make_copies_agree(band, piece.shards()).await?;
        }
        let data = self.slot().shards[shard].as_ref().map(|buf| buf.view(piece.band.within(band)));
        self.answer(Ok(data));
        self.rewrite_failed(band, failed).await
    }

    /// After a crash the copies of a block may differ. Whichever a host sees first must stay.
    pub async fn make_copies_agree(&self, band: Band, shards: Shards) -> Result<(), Stop> {
        // The copy that was read is written too: a resync may have left it only in a cache.
        let copies = self.view().holders(band.at, shards);
        self.rewrite(band, if copies.is_power_of_two() { 0 } else { copies }, true).await?;
        self.until_settled().await
    }

    async fn rewrite_failed(&self, band: Band, failed: Members) -> Result<(), Stop> {
        let failed = failed & self.view().writers & !self.slot().sources;
        if failed != 0 {
            let shards = self.view().shards_on(band.at, failed);
            self.gather(band, shards, failed).await?;
            let written = self.rewrite(band, failed, false).await?;
            self.volume.counters.repaired_bytes.add(u64::from(written.count_ones() * band.len));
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
    at: u64,
    want: Shards,
    bad: Members,
    copied: Members,
) -> Option<(Shards, Members)> {
    let [healthy, stalled, soft_failed] = view.readers;
    let trusted = view.trusted(at) & !slot.failed;
    let k = u32::from(view.geometry.k);
    [(healthy & !slot.late | copied) & !bad, stalled & !bad, soft_failed & !bad, soft_failed]
        .into_iter()
        .find_map(|level| {
            let usable = level & trusted;
            let coming = slot.have | view.shards_on(at, usable & slot.pending);
            let offered = view.shards_on(at, usable) & !coming;
            if want & !(coming | offered) == 0 {
                return Some((want & !coming, usable));
            }
            let needed = k.saturating_sub(coming.count_ones());
            let choice = bits(offered & want).chain(bits(offered & !want)).take(needed as usize);
            let shards = choice.fold(0 as Shards, |all, shard| all | 1 << shard);
            (shards.count_ones() == needed).then_some((shards, usable))
        })
}
