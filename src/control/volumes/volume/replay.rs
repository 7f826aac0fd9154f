//! Carrying out a [`Recovery`]: writing the journal's updates in place.

use std::collections::BTreeMap;

use drivers::{IoError, Op};

use super::recovery;
use super::recovery::{Logged, Recovery, Unfinished, Update, data_len};
use super::shared::{Offline, Volume};
use super::sums::{load, pages, reconcile};
use crate::control::base::join_all;
use crate::format::journal::Builder;
use crate::layout::{Band, Geometry, MemberIndex, ShardSet, Sum, UNIT, drive_offset};
use crate::parity::Code;

/// How many of a member's parts are written side by side.
const BATCH: usize = 32;

/// Writes the updates in place, and flushes: a drive may also hold writes of the last process.
pub async fn replay(volume: &Volume, mut recovery: Recovery) -> Result<(), Offline> {
    if volume.description().geometry.journal == 0 {
        reconcile::reconcile(volume, &recovery.updates).await?;
    } else {
        recovery.updates.iter().for_each(|update| enter_sums(volume, update));
    }
    write_in_place(volume, &recovery.whole).await?;
    let mut finished = Vec::new();
    for update in std::mem::take(&mut recovery.unfinished) {
        finished.extend(volume.during(finish(volume, update, &mut recovery)).await??);
    }
    if finished.is_empty() { Ok(()) } else { write_in_place(volume, &finished).await }
}

fn enter_sums(volume: &Volume, update: &Update) {
    let state = volume.state();
    let Some(store) = &state.sums else { return };
    for (shard, at, sum) in update.sums.blocks(update.band) {
        load::enter(store, state.record.description.geometry.block_at(at, shard), sum);
    }
}

/// Reconstructs the parts that an update lacks, and logs them, so that it is whole at the next
/// recovery too. Returns all its parts, or none.
async fn finish(
    volume: &Volume,
    update: Unfinished,
    recovery: &mut Recovery,
) -> Result<Vec<Logged>, Offline> {
    let Some(missing) = missing_parts(volume, &update).await? else { return Ok(Vec::new()) };
    let Unfinished { poller, mut parts, lacking, update } = update;
    enter_sums(volume, &update);
    let Logged { epoch, entry, .. } = parts[0];
    for (slot, data) in lacking.iter().zip(missing) {
        let entry = entry.with_data_len(data.len() as u32);
        let mut record = vec![0; UNIT as usize + data.len()];
        let end = recovery.ends.entry((poller, slot, epoch)).or_default();
        let offset = std::mem::replace(end, *end + record.len() as u64);
        let mut builder = Builder::new(&mut record, 1);
        builder.push(&entry, &update.sums, &data);
        builder.seal(recovery::place_of(volume, epoch, offset), 0);
        let logged =
            volume.drives.io.write(recovery::port_of(volume, slot), offset, &record, true).await;
        logged.map_err(|_| recovery::fail_recovery(volume, slot))?;
        parts.push(Logged { slot, epoch, entry, offset: offset + u64::from(UNIT) });
    }
    Ok(parts)
}

/// The data to log on each member that lacks the update, if the others can supply it.
async fn missing_parts(
    volume: &Volume,
    update: &Unfinished,
) -> Result<Option<Vec<Vec<u8>>>, Offline> {
    if data_len(&update.parts) == 0 {
        return Ok(Some(update.lacking.iter().map(|_| Vec::new()).collect()));
    }
    let shards = new_shards(volume, update).await?;
    let (geometry, band) = (volume.description().geometry, update.parts[0].entry.band());
    let (k, m) = (usize::from(geometry.k), usize::from(geometry.m));
    let have: ShardSet = shards.keys().take(k).copied().collect();
    let known: Vec<&[u8]> = shards.values().take(k).map(Vec::as_slice).collect();
    let part = |slot: MemberIndex| {
        let shard = shard_of(volume, slot, band);
        shards.get(&shard).cloned().or_else(|| {
            (known.len() == k).then(|| {
                let mut data = vec![0; band.len as usize];
                Code::shared(k, m).reconstruct(have.bits(), &known, shard, &mut data);
                data
            })
        })
    };
    Ok(update.lacking.iter().map(part).collect())
}

/// The shards of the band as they are after the update, as far as members can give them.
async fn new_shards(
    volume: &Volume,
    update: &Unfinished,
) -> Result<BTreeMap<usize, Vec<u8>>, Offline> {
    let band = update.parts[0].entry.band();
    let state = volume.state().record.map.get(volume.description().geometry.region_of(band.at));
    let sources = volume.description().current() & !state.stale() & !update.lacking;
    let mut sums = Vec::new();
    if volume.description().sums.is_some() {
        sums = pages::sums_of(volume, band).await?;
    }
    for (shard, at, sum) in update.update.sums.blocks(band) {
        let unit = ((at - band.at) / u64::from(UNIT)) as usize;
        sums.get_mut(shard).into_iter().for_each(|sums| sums[unit] = sum);
    }
    // A shard that was never written is known without its member.
    let blank = sums.iter().enumerate().filter(|(_, sums)| sums.iter().all(|&it| it == Sum::BLANK));
    let mut shards: BTreeMap<_, _> =
        blank.map(|(shard, _)| (shard, vec![0; band.len as usize])).collect();
    for slot in sources.iter() {
        let logged = update.parts.iter().find(|part| part.slot == slot);
        let offset = logged.map_or_else(|| destination(volume, slot, band), |part| part.offset);
        let shard = shard_of(volume, slot, band);
        match volume.drives.io.read(recovery::port_of(volume, slot), offset, band.len.into()).await
        {
            Ok(bytes) => shards.extend(checked(bytes, sums.get(shard)).map(|bytes| (shard, bytes))),
            Err(IoError::Media) => {}
            Err(_) => return Err(recovery::fail_recovery(volume, slot)),
        }
    }
    if !sums.is_empty() {
        replace_parity_by_data(&volume.description().geometry, &mut shards, &sums);
    }
    Ok(shards)
}

/// Logged parity may be an update of parity that was wrong already. So it only serves to give the
/// missing data, and only if that then matches its sums.
fn replace_parity_by_data(
    geometry: &Geometry,
    shards: &mut BTreeMap<usize, Vec<u8>>,
    sums: &[Vec<Sum>],
) {
    let (k, parity) = (usize::from(geometry.k), shards.split_off(&geometry.k.into()));
    let code = Code::shared(k, geometry.m.into());
    let missing = geometry.data_shards().filter(|shard| !shards.contains_key(&shard));
    let try_choice = |chosen: u32| {
        let picked = parity.iter().filter(|(shard, _)| chosen >> (*shard - k) & 1 == 1);
        let (have, sources): (Vec<usize>, Vec<&[u8]>) =
            shards.iter().chain(picked).map(|(shard, bytes)| (*shard, &bytes[..])).unzip();
        let have = Some(have.into_iter().collect::<ShardSet>()).filter(|it| it.len() == k)?;
        let reconstruct = |shard: usize| {
            let mut bytes = vec![0; sources[0].len()];
            code.reconstruct(have.bits(), &sources, shard, &mut bytes);
            let mut blocks = bytes.chunks(UNIT as usize).zip(&sums[shard]);
            blocks.all(|(block, sum)| sum.passes(block)).then_some((shard, bytes))
        };
        missing.iter().map(reconstruct).collect::<Option<Vec<_>>>()
    };
    let found = (0..1 << geometry.m).find_map(try_choice);
    shards.extend(found.into_iter().flatten());
}

/// A shard with its blank blocks zeroed, unless it does not match its sums.
fn checked(mut bytes: Vec<u8>, sums: Option<&Vec<Sum>>) -> Option<Vec<u8>> {
    for (block, &sum) in bytes.chunks_mut(UNIT as usize).zip(sums.into_iter().flatten()) {
        if sum == Sum::BLANK {
            block.fill(0);
        }
        sum.passes(block).then_some(())?;
    }
    Some(bytes)
}

fn shard_of(volume: &Volume, slot: MemberIndex, band: Band) -> usize {
    let description = volume.description();
    description.geometry.shard(band.at, description.member(slot).column.into())
}

fn destination(volume: &Volume, slot: MemberIndex, band: Band) -> u64 {
    drive_offset(&volume.description().member(slot).data, band.at)
}

async fn write_in_place(volume: &Volume, parts: &[Logged]) -> Result<(), Offline> {
    let overlap = |a: &Logged, b: &Logged| a.entry.band().overlaps(b.entry.band());
    let replay_on = async |slot: MemberIndex| {
        let mut ours = parts.iter().filter(|part| part.slot == slot).peekable();
        while ours.peek().is_some() {
            // Writes go side by side for as long as none overlaps another.
            let mut batch: Vec<&Logged> = Vec::new();
            while let Some(next) = ours.next_if(|next| {
                batch.len() < BATCH && !batch.iter().any(|part| overlap(part, next))
            }) {
                batch.push(next);
            }
            join_all(batch.into_iter().map(|part| write_part(volume, part)))
                .await
                .into_iter()
                .try_for_each(|result| result)?;
        }
        volume.drives.io.flush(recovery::port_of(volume, slot)).await
    };
    let current = volume.description().current();
    let missed = volume
        .during(volume.on_members(current, |slot| volume.unfit().contains(slot), replay_on))
        .await?;
    if missed.is_empty() { Ok(()) } else { Err(Offline) }
}

async fn write_part(volume: &Volume, part: &Logged) -> Result<(), IoError> {
    let (port, band) = (recovery::port_of(volume, part.slot), part.entry.band());
    let offset = destination(volume, part.slot, band);
    if part.entry.data_len == 0 {
        return volume.drives.io.range(port, Op::Zero, offset, band.len).await;
    }
    let data = volume.drives.io.read(port, part.offset, band.len.into()).await?;
    volume.drives.io.write(port, offset, &data, false).await
}
