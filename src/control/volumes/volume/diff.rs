//! Comparing two volumes, a stretch at a time. The pollers do the reading.

use super::shared::{Offline, Volume};
use crate::api::{CallError, Differences, ErrorKind};
use crate::control::base::join_all;
use crate::layout::{Extent, MemberSet, RegionIndex, UNIT, VolumeOffset};
use crate::raid::RequestError;
use crate::raid::channel::JobKind;

const STEP: u64 = 256 << 10;
/// What one call reads of each volume, and how many steps it skips, at most.
const CALL_BYTES: u64 = 64 << 20;
const CALL_STEPS: usize = 1 << 16;

fn is_written(volume: &Volume, offset: u64, len: u64) -> bool {
    let state = volume.state();
    let region_bytes = state.record.description.geometry.region_bytes();
    (offset / region_bytes..=(offset + len - 1) / region_bytes)
        .any(|region| state.record.map.get(RegionIndex::new(region as u32)).is_written())
}

/// `None` if some of it cannot be read.
async fn read_range(
    volume: &Volume,
    mut offset: u64,
    len: u64,
) -> Result<Option<Vec<u8>>, CallError> {
    let (geometry, end, mut pieces) = (volume.description().geometry, offset + len, Vec::new());
    while offset < end {
        let piece = geometry.chunk_piece(VolumeOffset::new(offset), end - offset);
        offset += u64::from(piece.band.len);
        pieces.push(piece);
    }
    let fetch = async |piece| {
        let fetched = volume
            .run_job(JobKind::Fetch { slow: MemberSet::EMPTY, bad: MemberSet::EMPTY }, piece)
            .await;
        fetched.map(|buf| buf.map_or_else(Vec::new, |buf| buf.to_vec()))
    };
    let parts = volume.during(join_all(pieces.into_iter().map(fetch))).await?;
    match parts.into_iter().collect::<Result<Vec<_>, _>>() {
        Ok(parts) => Ok(Some(parts.concat())),
        Err(RequestError::Offline) => Err(Offline.into()),
        Err(_) => Ok(None),
    }
}

/// From `offset` on. What cannot be read, and what only one of them has, counts as different.
pub async fn diff(volume: &Volume, other: &Volume, offset: u64) -> Result<Differences, CallError> {
    let sizes = [volume.online()?.size, other.online()?.size];
    let (common, longest) = (sizes[0].min(sizes[1]), sizes[0].max(sizes[1]));
    if !offset.is_multiple_of(UNIT.into()) {
        return Err(ErrorKind::Invalid.because("offset: give 0, or the `next` of the last answer"));
    }
    let (mut differences, mut read) = (Differences::default(), 0);
    for (count, start) in (offset..common).step_by(STEP as usize).enumerate() {
        if read >= CALL_BYTES || count >= CALL_STEPS {
            differences.next = Some(start);
            return Ok(differences);
        }
        let len = STEP.min(common - start);
        if !is_written(volume, start, len) && !is_written(other, start, len) {
            continue;
        }
        read += len;
        let Some((ours, theirs)) =
            read_range(volume, start, len).await?.zip(read_range(other, start, len).await?)
        else {
            differences.add(Extent { start, len });
            continue;
        };
        let blocks = ours.chunks(UNIT as usize).zip(theirs.chunks(UNIT as usize));
        for (start, (ours, theirs)) in (start..).step_by(UNIT as usize).zip(blocks) {
            if ours != theirs {
                differences.add(Extent { start, len: ours.len() as u64 });
            }
        }
    }
    if common < longest {
        differences.add(Extent { start: common, len: longest - common });
    }
    Ok(differences)
}
