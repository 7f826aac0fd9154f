//! Writing one piece of a stripe, with its parity and on every copy.

use drivers::{Command, Op};
use hugepages::Buf;

use super::RequestError;
use super::channel::{Job, JobKind};
use super::local::Slot;
use super::task::{Stop, Task};
use super::view::View;
use crate::layout::{
    Band, Geometry, MAX_DATA, MAX_PARITY, MemberOffset, MemberSet, Piece, RegionState, ShardSet,
    UNIT,
};

/// Parity that is not to be trusted cannot be updated, so the control core repairs the region first.
#[inline]
fn is_writable(view: &View, state: RegionState) -> bool {
    view.is_prepared(state) && (view.geometry.m == 0 || !state.needs_resync())
}

/// The new bytes of each shard of a piece, or `None` for zeros.
fn new_data<'a>(
    job: &'a Job,
    geometry: &Geometry,
) -> impl Iterator<Item = (usize, Option<Buf>)> + use<'a> {
    let (len, chunk) = (job.piece.band.len as usize, geometry.chunk as usize);
    let skip = if matches!(job.kind, JobKind::CompareAndWrite { .. }) { len } else { 0 };
    job.piece.shards().iter().enumerate().map(move |(index, shard)| {
        let start = skip + index * chunk;
        (shard, job.buf.as_ref().map(|buf| buf.view(start..start + len)))
    })
}

impl Task {
    pub async fn write(&self, job: &Job) -> Result<(), Stop> {
        let (piece, band) = (job.piece, job.piece.band.aligned());
        let needless = |state: RegionState| job.buf.is_none() && state.is_blank();
        self.prepare(band.at, |view, state| needless(state) || is_writable(view, state)).await?;
        let _lock = self.lock(band).await?;
        let state = self.view().state(band.at);
        if needless(state) {
            return Ok(());
        } else if !is_writable(&self.view(), state) {
            return Err(Stop::Retry);
        }
        let was_lost = self.view().any_lost(piece.band, piece.shards());
        let shards = match self.compute(job, band, was_lost).await {
            Err(Stop::Short)
                if !(was_lost && matches!(job.kind, JobKind::CompareAndWrite { .. })) =>
            {
                self.salvage(band, MemberSet::EMPTY).await?;
                return Err(Stop::Retry);
            }
            shards => shards?,
        };
        let fua = matches!(
            job.kind,
            JobKind::Write { fua: true } | JobKind::CompareAndWrite { fua: true }
        );
        self.store(band, shards, piece.shards(), fua || was_lost).await?;
        if was_lost {
            self.record_lost(piece.band, piece.shards(), false).await?;
        }
        Ok(())
    }

    /// Leaves in the slot the new content of every shard to be written, and says which those are.
    /// A shard without a buffer is zeros.
    #[inline]
    async fn compute(&self, job: &Job, band: Band, was_lost: bool) -> Result<ShardSet, Stop> {
        let geometry = self.volume.geometry;
        let (piece, data) = (job.piece, geometry.data_shards());
        let touched = piece.shards();
        let parity = if geometry.m == 0 {
            ShardSet::EMPTY
        } else {
            let view = self.view();
            view.shards_on(band.at, view.targets(view.state(band.at))) & geometry.parity_shards()
        };
        let comparing = matches!(job.kind, JobKind::CompareAndWrite { .. });
        let aligned = job.buf.as_ref().is_none_or(|buf| buf.address().addr() % UNIT as usize == 0);
        let whole = aligned && piece.band == band && !comparing;
        if whole && (parity.is_empty() || (touched == data && job.buf.is_none())) {
            self.take_new_data(job);
        } else if whole && job.buf.is_some() && self.prefers_delta(band, touched, parity) {
            self.gather(band, touched | parity, MemberSet::EMPTY).await?;
            self.apply_delta(job);
        } else {
            let in_place = whole && job.buf.is_some();
            let needed = if parity.is_empty() { touched } else { data };
            self.gather(band, if in_place { needed & !touched } else { needed }, MemberSet::EMPTY)
                .await?;
            if comparing {
                self.compare(job, band, was_lost).await?;
            }
            if in_place {
                self.take_new_data(job)
            } else {
                self.overlay(job, band)
            }
            if !parity.is_empty() {
                self.encode(band).await?;
            }
        }
        Ok(touched | parity)
    }

    /// Whether updating the old parity takes no more reads than encoding it afresh.
    fn prefers_delta(&self, band: Band, touched: ShardSet, parity: ShardSet) -> bool {
        let view = self.view();
        let at_hand = view.shards_on(band.at, view.readers[0] & view.trusted(band.at));
        let reads = |want: ShardSet| {
            if want.is_subset(at_hand) { want.len() } else { usize::from(view.geometry.k) + 1 }
        };
        reads(touched | parity) <= reads(view.geometry.data_shards() & !touched)
    }

    #[inline]
    fn take_new_data(&self, job: &Job) {
        let mut slot = self.slot();
        for (shard, new) in new_data(job, &self.volume.geometry) {
            if let Some(new) = new {
                slot.put(shard, new);
            }
        }
    }

    fn apply_delta(&self, job: &Job) {
        let geometry = &self.volume.geometry;
        let mut slot = self.slot();
        let (data, parity) = slot.shards[..geometry.width()].split_at_mut(geometry.k.into());
        for (shard, new) in new_data(job, geometry) {
            let (Some(old), Some(new)) = (&mut data[shard], new) else { continue };
            let mut rows: [Option<&mut [u8]>; MAX_PARITY] = Default::default();
            rows.iter_mut().zip(parity.iter_mut()).for_each(|(row, buf)| *row = buf.as_deref_mut());
            self.volume.code.update(shard, old, &new, &mut rows);
            *old = new;
        }
    }

    /// Copies the new bytes over the old units that contain them.
    fn overlay(&self, job: &Job, band: Band) {
        let mut slot = self.slot();
        for (shard, new) in new_data(job, &self.volume.geometry) {
            let Some(old) = &mut slot.shards[shard] else { continue };
            let old = &mut old[job.piece.band.within(band)];
            match new {
                Some(new) => old.copy_from_slice(&new),
                None => old.fill(0),
            }
        }
    }

    async fn compare(&self, job: &Job, band: Band, was_lost: bool) -> Result<(), Stop> {
        let Piece { band: block, first, .. } = job.piece;
        if was_lost {
            return Err(Stop::Short);
        } else if self.view().state(band.at).needs_resync() {
            self.make_copies_agree(band, job.piece.shards()).await?;
        }
        let slot = self.slot();
        let found = slot.shards[usize::from(first)].as_ref().map(|buf| &buf[block.within(band)]);
        let expected = job.buf.as_ref().map(|buf| &buf[..block.len as usize]);
        if found == expected { Ok(()) } else { Err(Stop::Fail(RequestError::Miscompare)) }
    }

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

    /// Changes the stripe: journals `shards` if the volume has a journal, then writes them in
    /// place. `changed` are the data shards among them.
    #[inline]
    pub async fn store(
        &self,
        band: Band,
        shards: ShardSet,
        changed: ShardSet,
        fua: bool,
    ) -> Result<(), Stop> {
        let (volume, journalled) = (&self.volume, self.volume.geometry.journal != 0);
        let ready = self.until(|view| {
            let state = view.state(band.at);
            let targets = view.targets(state)
                & view.holders(band.at, changed | view.geometry.parity_shards());
            let computed = targets.is_subset(view.holders(band.at, shards));
            if self.check_revision(view).is_err() || !view.is_prepared(state) || !computed {
                return Some(Err(Stop::Retry));
            }
            let room = if journalled {
                self.append_to_journal(view, band, targets)
            } else {
                self.has_room(targets)
            };
            room.map(|()| Ok(targets))
        });
        let mut targets = ready.await??;
        let _epoch = volume.enter_epoch(&self.core);
        volume.touch(&self.core, band.at);
        if journalled {
            targets &= !self.settle(band.at).await?;
            self.until(|_| self.has_room(targets)).await?;
        }
        self.put_shards(band, targets, fua && !journalled);
        self.settle(band.at).await.map(drop)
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

    #[inline]
    fn put_shards(&self, band: Band, targets: MemberSet, fua: bool) {
        let (view, slot): (&View, &mut Slot) = (&self.view(), &mut self.slot());
        slot.failed = MemberSet::EMPTY;
        for (shard, column) in view.geometry.columns(band.at).enumerate() {
            for member in (view.columns[column] & targets).iter() {
                let offset = view.members[member].offset(band.at);
                let command = match &slot.shards[shard] {
                    Some(buf) => Command::write(offset, buf.share(), fua),
                    None => Command { fua, ..Command::range(Op::Zero, offset, band.len) },
                };
                self.submit(view, slot, member, None, command);
            }
        }
    }
}
