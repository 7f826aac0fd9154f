//! Making every member of a band agree: resync, rebuild, recovery after a crash, and repair.

use super::task::{Stop, Task};
use crate::gate::Class;
use crate::layout::{Band, MemberSet, RegionState, ShardSet};

impl Task {
    pub async fn repair(&self, band: Band, bad: MemberSet) -> Result<(), Stop> {
        // Writes wait for an in need of resync region, and a stalled drive for its repair.
        if !bad.is_empty() || self.view().state(band.at).needs_resync() {
            self.slot().class = Class::Host;
        }
        let _lock = self.lock(band).await?;
        match self.repair_locked(band, bad).await {
            Err(Stop::Short) => self.salvage(band, bad).await,
            result => result,
        }
    }

    /// Rewrites the members that are `bad`, that fail to read, or that are being resynced. In an
    /// in need of resync region that is every member but the ones read.
    pub async fn repair_locked(&self, band: Band, bad: MemberSet) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let state = self.view().state(band.at);
        if !state.is_written() {
            return Ok(());
        }
        let stale = self.view().targets(state) & state.stale();
        let mut targets =
            (if !state.needs_resync() { stale | bad } else { MemberSet::ALL }) & self.view().all;
        loop {
            let want = self.view().shards_on(band.at, targets & self.view().writers);
            let want = if !state.needs_resync() { want } else { want | geometry.data_shards() };
            self.gather(band, want, bad).await?;
            let failed = self.slot().failed & !targets;
            if failed.is_empty() {
                break;
            }
            targets |= failed;
        }
        let (sources, failed) = {
            let slot = self.slot();
            (slot.sources, slot.failed)
        };
        let have = self.view().holders(band.at, self.slot().have);
        let written = self.rewrite(band, targets & have & !sources, false).await?;
        let bytes = |members: MemberSet| members.len() as u64 * u64::from(band.len);
        self.volume.counters.rebuilt_bytes.add(bytes(written & stale));
        self.volume.counters.repaired_bytes.add(bytes(written & (failed | bad) & !stale));
        Ok(())
    }

    /// Repairs a band that cannot be read whole, unit by unit. The data that no member can give is
    /// recorded as lost and replaced by zeros, so that the rest has its redundancy back.
    pub async fn salvage(&self, band: Band, bad: MemberSet) -> Result<(), Stop> {
        let data = self.volume.geometry.data_shards();
        for unit in band.units() {
            self.slot().clear();
            let mut missing = ShardSet::EMPTY;
            for shard in data.iter() {
                match self.gather(unit, ShardSet::of(shard), bad).await {
                    Err(Stop::Short) => missing.insert(shard),
                    result => result?,
                }
            }
            if missing.is_empty() {
                self.repair_locked(unit, bad).await?;
            } else {
                self.give_up(unit, missing).await?;
            }
        }
        Ok(())
    }

    async fn give_up(&self, unit: Band, missing: ShardSet) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let recorded =
            |shard| self.view().lost.covers(geometry.column(unit.at, shard), unit.range());
        if !missing.iter().all(recorded) {
            self.record_lost(unit, missing, true).await?;
            return Err(Stop::Retry);
        }
        for shard in missing.iter() {
            let mut zeros = self.alloc(unit.len).await?;
            zeros.fill(0);
            self.slot().put(shard, zeros);
        }
        self.encode(unit).await?;
        let ready = |view: &super::view::View, state: RegionState| {
            !state.is_written() || view.is_prepared(state)
        };
        self.prepare(unit.at, ready).await?;
        let data = geometry.data_shards();
        self.store(unit, data | geometry.parity_shards(), data, false).await
    }
}
