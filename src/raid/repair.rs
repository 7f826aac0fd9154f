//! Making every member of a band agree: resync, rebuild, recovery after a crash, and repair.

use super::geometry::{Band, Members, Shards, bits};
use super::regions::{NEEDS_RESYNC, WRITTEN};
use super::task::{Stop, Task};
use crate::gate::Class;

impl Task {
    pub async fn repair(&self, band: Band, bad: Members) -> Result<(), Stop> {
        // Writes wait for an in need of resync region, and a stalled drive for its repair.
        if bad != 0 || self.view().state(band.at) & NEEDS_RESYNC != 0 {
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
    pub async fn repair_locked(&self, band: Band, bad: Members) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let state = self.view().state(band.at);
        if state & WRITTEN == 0 {
            return Ok(());
        }
        let stale = self.view().targets(state) & state;
        let mut targets =
            (if state & NEEDS_RESYNC == 0 { stale | bad } else { Members::MAX }) & self.view().all;
        loop {
            let want = self.view().shards_on(band.at, targets & self.view().writers);
            let want = if state & NEEDS_RESYNC == 0 { want } else { want | geometry.data_shards() };
            self.gather(band, want, bad).await?;
            let failed = self.slot().failed & !targets;
            if failed == 0 {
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
        let bytes = |members: Members| u64::from(members.count_ones() * band.len);
        self.volume.counters.rebuilt_bytes.add(bytes(written & stale));
        self.volume.counters.repaired_bytes.add(bytes(written & (failed | bad) & !stale));
        Ok(())
    }

    /// Repairs a band that cannot be read whole, unit by unit. The data that no member can give is
    /// recorded as lost and replaced by zeros, so that the rest has its redundancy back.
    pub async fn salvage(&self, band: Band, bad: Members) -> Result<(), Stop> {
        let data = self.volume.geometry.data_shards();
        for unit in band.units() {
            self.slot().clear();
            let mut missing: Shards = 0;
            for shard in bits(data) {
                match self.gather(unit, 1 << shard, bad).await {
                    Err(Stop::Short) => missing |= 1 << shard,
                    result => result?,
                }
            }
            if missing == 0 {
                self.repair_locked(unit, bad).await?;
            } else {
                self.give_up(unit, missing).await?;
            }
        }
        Ok(())
    }

    async fn give_up(&self, unit: Band, missing: Shards) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let recorded =
            |shard| self.view().lost.covers(geometry.column(unit.at, shard), unit.range());
        if !bits(missing).all(recorded) {
            self.record_lost(unit, missing, true).await?;
            return Err(Stop::Retry);
        }
        for shard in bits(missing) {
            let mut zeros = self.alloc(unit.len).await?;
            zeros.fill(0);
            self.slot().put(shard, zeros);
        }
        self.encode(unit).await?;
        let ready =
            |view: &super::view::View, state| state & WRITTEN == 0 || view.is_prepared(state);
        self.prepare(unit.at, ready).await?;
        let data = geometry.data_shards();
        self.store(unit, data | geometry.parity_shards(), data, false).await
    }
}
