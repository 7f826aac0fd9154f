//! Carrying out a [`Recovery`]: writing the journal's updates in place.

use std::collections::BTreeMap;

use drivers::{IoError, Op};

use super::recovery;
use super::recovery::{Logged, Recovery, Unfinished, data_len};
use super::shared::{Offline, Volume};
use crate::control::base::join_all;
use crate::format::journal::Builder;
use crate::layout::{Band, MemberIndex, ShardSet, UNIT, drive_offset};
use crate::parity::Code;

/// How many of a member's parts are written side by side.
const BATCH: usize = 32;

/// Writes the updates in place, and flushes: a drive may also hold writes of the last process.
pub async fn replay(volume: &Volume, mut recovery: Recovery) -> Result<(), Offline> {
    write_in_place(volume, &recovery.whole).await?;
    let mut finished = Vec::new();
    for update in std::mem::take(&mut recovery.unfinished) {
        finished.extend(volume.during(finish(volume, update, &mut recovery)).await??);
    }
    if finished.is_empty() { Ok(()) } else { write_in_place(volume, &finished).await }
}

/// Reconstructs the parts that an update lacks, and logs them, so that it is whole at the next
/// recovery too. Returns all its parts, or none.
async fn finish(
    volume: &Volume,
    update: Unfinished,
    recovery: &mut Recovery,
) -> Result<Vec<Logged>, Offline> {
    let Some(missing) = missing_parts(volume, &update).await? else { return Ok(Vec::new()) };
    let Unfinished { poller, mut parts, lacking } = update;
    let Logged { epoch, entry, .. } = parts[0];
    for (slot, data) in lacking.iter().zip(missing) {
        let entry = entry.with_data_len(data.len() as u32);
        let mut record = vec![0; UNIT as usize + data.len()];
        let end = recovery.ends.entry((poller, slot, epoch)).or_default();
        let offset = std::mem::replace(end, *end + record.len() as u64);
        let mut builder = Builder::new(&mut record);
        builder.push(&entry, &data);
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
    let mut shards = BTreeMap::new();
    for slot in sources.iter() {
        let logged = update.parts.iter().find(|part| part.slot == slot);
        let offset = logged.map_or_else(|| destination(volume, slot, band), |part| part.offset);
        match volume.drives.io.read(recovery::port_of(volume, slot), offset, band.len.into()).await
        {
            Ok(bytes) => drop(shards.insert(shard_of(volume, slot, band), bytes)),
            Err(IoError::Media) => {}
            Err(_) => return Err(recovery::fail_recovery(volume, slot)),
        }
    }
    Ok(shards)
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
