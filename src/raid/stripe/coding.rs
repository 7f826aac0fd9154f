//! Computing parity, or missing shards, from the shards in a task's slot.

use crate::layout::{Band, MAX_DATA, MAX_PARITY, ShardSet};
use crate::raid::task::{Stop, Task};

impl Task {
    /// Computes all parity from the data shards in the slot.
    pub async fn encode(&self, band: Band) -> Result<(), Stop> {
        let geometry = self.volume.geometry;
        let missing = geometry.parity_shards() & !self.slot().have;
        for shard in missing.iter() {
            let buf = self.alloc(band.len).await?;
            self.slot().put(shard, buf);
        }
        let mut slot = self.slot();
        let (data, parity) = slot.shards[..geometry.width()].split_at_mut(geometry.k.into());
        let (mut sources, mut rows): ([&[u8]; MAX_DATA], [&mut [u8]; MAX_PARITY]) =
            Default::default();
        sources.iter_mut().zip(data.iter().flatten()).for_each(|(source, buf)| *source = buf);
        rows.iter_mut().zip(parity.iter_mut().flatten()).for_each(|(row, buf)| *row = buf);
        self.volume.code.encode(&sources[..geometry.k.into()], &mut rows[..geometry.m.into()]);
        Ok(())
    }

    pub(super) async fn reconstruct(
        &self,
        band: Band,
        have: ShardSet,
        missing: ShardSet,
    ) -> Result<(), Stop> {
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
}
