//! Checking that the copies and the parity of a band agree.

use drivers::Command;
use hugepages::{Buf, MAX_BUF};

use super::geometry::{Band, Geometry, MAX_DATA, MAX_WIDTH, Members, Shards, UNIT, bits};
use super::regions::{NEEDS_RESYNC, WRITTEN};
use super::task::{Stop, Task};

/// The longest band that a scrub can hold for `members` at once.
pub fn scrub_len(geometry: &Geometry, members: Members) -> u32 {
    let room = (MAX_BUF as u32).min(geometry.chunk * geometry.width() as u32);
    1 << (room / members.count_ones().max(1)).clamp(UNIT, geometry.chunk).ilog2()
}

/// One band as read from each of `members`.
struct Sample {
    band: Band,
    members: Members,
    bytes: Buf,
}

impl Sample {
    fn range(&self, member: usize, part: Band) -> std::ops::Range<usize> {
        let start =
            (self.members & ((1 << member) - 1)).count_ones() as usize * self.band.len as usize;
        let within = part.within(self.band);
        start + within.start..start + within.end
    }
}

impl Task {
    pub async fn scrub(&self, band: Band) -> Result<(), Stop> {
        let _lock = self.lock(band).await?;
        let state = self.view().state(band.at);
        let members = self.view().readers[0] & self.view().writers & !state;
        if state & (WRITTEN | NEEDS_RESYNC) != WRITTEN
            || band.len > scrub_len(&self.volume.geometry, members)
        {
            return Ok(());
        }
        let sample =
            Sample { band, members, bytes: self.alloc(band.len * members.count_ones()).await? };
        self.until(|_| self.has_room(members)).await?;
        self.check_revision(&self.view())?;
        for member in bits(members) {
            let buf = sample.bytes.view(sample.range(member, band));
            let read = Command::read(self.view().members[member].offset(band.at), buf);
            self.submit(&self.view(), &mut self.slot(), member, None, read);
        }
        self.until(|view| (self.slot().pending & view.writers == 0).then_some(())).await?;
        let abandoned = self.abandon(Members::MAX);
        let failed = self.slot().failed;
        let mut spare = self.alloc(UNIT).await?;
        for unit in band.units() {
            let read = members & !failed & !abandoned;
            let mut wrong = failed;
            if self.agree(&sample, unit, read, &mut spare) == Some(false) {
                // A member is to blame only if the rest agree, with redundancy left to show it.
                let rest_agrees = |&member: &usize| {
                    self.agree(&sample, unit, read & !(1 << member), &mut spare) == Some(true)
                };
                let suspects =
                    bits(read).filter(rest_agrees).fold(0u64, |all, member| all | 1 << member);
                if !suspects.is_power_of_two() {
                    self.volume.counters.mismatches.add(1);
                    continue;
                }
                wrong |= suspects;
            }
            if wrong != 0 {
                self.slot().clear();
                match self.repair_locked(unit, wrong).await {
                    Err(Stop::Short) => self.salvage(unit, wrong).await?,
                    result => result?,
                }
            }
        }
        Ok(())
    }

    /// Whether `members` agree on `unit`, or `None` if none of them repeats what another holds.
    fn agree(
        &self,
        sample: &Sample,
        unit: Band,
        members: Members,
        spare: &mut [u8],
    ) -> Option<bool> {
        let view = self.view();
        let k = usize::from(view.geometry.k);
        let (mut shards, mut have): ([&[u8]; MAX_WIDTH], Shards) = Default::default();
        let mut checked = false;
        for member in bits(members) {
            let shard = view.geometry.shard(unit.at, view.members[member].column);
            let bytes = &sample.bytes[sample.range(member, unit)];
            if have & 1 << shard == 0 {
                (shards[shard], have) = (bytes, have | 1 << shard);
            } else if shards[shard] == bytes {
                checked = true;
            } else {
                return Some(false);
            }
        }
        let (mut sources, mut used): ([&[u8]; MAX_DATA], Shards) = Default::default();
        for (source, shard) in sources.iter_mut().zip(bits(have).take(k)) {
            (*source, used) = (shards[shard], used | 1 << shard);
        }
        for shard in bits(have & !used) {
            self.volume.code.reconstruct(used, &sources[..k], shard, spare);
            if shards[shard] != spare {
                return Some(false);
            }
            checked = true;
        }
        checked.then_some(true)
    }
}
