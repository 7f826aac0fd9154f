//! Replaying the stripe journal after a crash.
//!
//! No write in place starts before every participant has logged its part. An update that a
//! surviving participant lacks was therefore torn by the crash and never began, or its record has
//! been damaged since. The two look alike, so such an update is finished wherever the other members
//! can supply the missing part, and dropped only where they cannot.

use std::collections::BTreeMap;
use std::ops::Range;

use drivers::{IoError, Op};

use super::{Offline, Volume};
use crate::control::runtime::join_all;
use crate::format::journal::{self, Builder, Entry, Place, Record};
use crate::parity::Code;
use crate::volume::ports::PortId;
use crate::volume::regions::WRITTEN;
use crate::volume::{Band, Members, UNIT, bits, drive_offset};

/// One member's part in an update.
#[derive(Clone, Copy)]
struct Logged {
    slot: usize,
    epoch: u64,
    entry: Entry,
    /// Where the new data lies on the drive.
    offset: u64,
}

/// An update that members which are present lack, with no sign that they ever had it.
struct Unfinished {
    lane: usize,
    parts: Vec<Logged>,
    lacking: Members,
}

#[derive(Default)]
pub struct Recovery {
    /// In order.
    whole: Vec<Logged>,
    unfinished: Vec<Unfinished>,
    /// By lane, slot and epoch: what is left of the half after its last good record.
    room: BTreeMap<(usize, usize, u64), Range<u64>>,
}

#[derive(Default)]
struct Log {
    parts: Vec<Logged>,
    logged_through: u64,
    room: Range<u64>,
}

impl Volume {
    /// Decides what to replay, and marks as stale the members that will miss it.
    pub(super) async fn read_journal(&self, present: Members) -> Result<Recovery, Offline> {
        let mut recovery = Recovery::default();
        let (geometry, watermark) = (self.description().geometry, self.description().watermark);
        let lanes = if geometry.journal == 0 { 0 } else { self.description().journal_lanes };
        let halves: Vec<_> =
            bits(present).flat_map(|slot| [(slot, watermark + 1), (slot, watermark + 2)]).collect();
        for lane in 0..lanes {
            let logs =
                join_all(halves.iter().map(|&(slot, epoch)| self.read_log(lane, slot, epoch)))
                    .await;
            let (mut updates, mut logged_through) = (BTreeMap::<u64, Vec<Logged>>::new(), 0);
            for (&(slot, epoch), log) in halves.iter().zip(logs) {
                let log = log.inspect_err(|_| self.fail(1 << slot)).or(Err(Offline))?;
                log.parts.into_iter().for_each(|part| {
                    updates.entry(part.entry.sequence.get()).or_default().push(part)
                });
                logged_through = logged_through.max(log.logged_through);
                recovery.room.insert((lane, slot, epoch), log.room);
            }
            for (sequence, parts) in updates {
                let Entry { at, participants, .. } = parts[0].entry;
                let region = geometry.region_of(at.get());
                let state = self.state().record.map.get(region);
                if state & WRITTEN == 0 {
                    continue;
                }
                let needed = participants.get() & self.description().all() & !state;
                let missing =
                    parts.iter().fold(needed, |missing, part| missing & !(1 << part.slot));
                // Where a later record shows that it was whole, later writes may depend on it.
                let lacking = if sequence <= logged_through { 0 } else { missing & present };
                self.state_mut().mark(region, missing & !lacking, 0);
                if lacking == 0 {
                    recovery.whole.extend(parts);
                } else {
                    recovery.unfinished.push(Unfinished { lane, parts, lacking });
                }
            }
        }
        Ok(recovery)
    }

    fn place(&self, epoch: u64, offset: u64) -> Place {
        Place {
            salt: self.description().journal_salt.into(),
            epoch: epoch.into(),
            offset: offset.into(),
        }
    }

    fn port(&self, slot: usize) -> PortId {
        self.state().seats[slot].port
    }

    async fn read_log(&self, lane: usize, slot: usize, epoch: u64) -> Result<Log, IoError> {
        let (port, geometry, limit) =
            (self.port(slot), self.description().geometry, self.description().member_bytes());
        let (len, start) = journal::half(&geometry, self.description().journal_lanes, lane, epoch);
        let mut offset = self.description().journal_offset(slot) + start;
        let mut log = Log { room: offset..offset + u64::from(len), ..Log::default() };
        while offset < log.room.end {
            let unit = self.node.read_past_damage(port, offset, UNIT.into()).await?;
            let Some(record) = Record::parse(&unit, self.place(epoch, offset), &geometry, limit)
            else {
                break;
            };
            offset += u64::from(UNIT);
            log.logged_through = log.logged_through.max(record.logged_through);
            let data_len = u64::from(record.data_len).min(log.room.end - offset);
            let intact = record.matches(&self.node.read_past_damage(port, offset, data_len).await?);
            for entry in record.entries {
                log.parts.extend(intact.then_some(Logged { slot, epoch, entry, offset }));
                offset += u64::from(entry.data_len.get());
            }
            if intact {
                log.room.start = offset;
            }
        }
        Ok(log)
    }

    /// Writes the updates in place, and flushes: a drive may also hold writes of the last process.
    pub(super) async fn replay(&self, mut recovery: Recovery) -> Result<(), Offline> {
        self.write_in_place(&recovery.whole).await?;
        let mut finished = Vec::new();
        for update in std::mem::take(&mut recovery.unfinished) {
            finished.extend(self.during(self.finish(update, &mut recovery)).await??);
        }
        if finished.is_empty() { Ok(()) } else { self.write_in_place(&finished).await }
    }

    /// Reconstructs the parts that an update lacks, and logs them, so that it is whole at the next
    /// recovery too. Returns all its parts, or none.
    async fn finish(
        &self,
        update: Unfinished,
        recovery: &mut Recovery,
    ) -> Result<Vec<Logged>, Offline> {
        let Unfinished { lane, mut parts, lacking } = update;
        let Logged { epoch, entry, .. } = parts[0];
        let (geometry, band) = (self.description().geometry, entry.band());
        let shard_of =
            |slot: usize| geometry.shard(band.at, self.description().member(slot).column.into());
        let sources = self.description().current()
            & !self.state().record.map.get(geometry.region_of(band.at))
            & !lacking;
        let mut shards = BTreeMap::new();
        for slot in bits(sources) {
            let read = match parts.iter().find(|part| part.slot == slot) {
                Some(part) if part.entry.data_len == 0 => Ok(vec![0; band.len as usize]),
                Some(part) => self.node.read(self.port(slot), part.offset, band.len.into()).await,
                None => {
                    self.node
                        .read(self.port(slot), self.destination(slot, band), band.len.into())
                        .await
                }
            };
            match read {
                Ok(bytes) => drop(shards.insert(shard_of(slot), bytes)),
                Err(IoError::Media) => {}
                Err(_) => return Err(self.fail_recovery(slot)),
            }
        }
        let known = shards.iter().take(geometry.k.into());
        let (have, known): (u32, Vec<&[u8]>) = (
            known.clone().map(|(shard, _)| 1 << shard).sum(),
            known.map(|(_, bytes)| &bytes[..]).collect(),
        );
        let record_len = u64::from(UNIT + band.len);
        let can_finish = |slot: usize| {
            let has_room = recovery
                .room
                .get(&(lane, slot, epoch))
                .is_some_and(|room| room.start + record_len <= room.end);
            has_room
                && (known.len() == usize::from(geometry.k) || shards.contains_key(&shard_of(slot)))
        };
        if !bits(lacking).all(can_finish) {
            return Ok(Vec::new());
        }
        for slot in bits(lacking) {
            let data = shards.get(&shard_of(slot)).cloned().unwrap_or_else(|| {
                let mut data = vec![0; band.len as usize];
                Code::shared(geometry.k.into(), geometry.m.into()).reconstruct(
                    have,
                    &known,
                    shard_of(slot),
                    &mut data,
                );
                data
            });
            let room = recovery.room.entry((lane, slot, epoch)).or_default();
            let (entry, offset, mut record) =
                (Entry { data_len: entry.len, ..entry }, room.start, vec![0; record_len as usize]);
            room.start += record_len;
            let mut builder = Builder::new(&mut record);
            builder.push(&entry, &data);
            builder.seal(self.place(epoch, offset), 0);
            self.node
                .write(self.port(slot), offset, &record, true)
                .await
                .map_err(|_| self.fail_recovery(slot))?;
            parts.push(Logged { slot, epoch, entry, offset: offset + u64::from(UNIT) });
        }
        Ok(parts)
    }

    fn fail_recovery(&self, slot: usize) -> Offline {
        self.fail(1 << slot);
        Offline
    }

    fn destination(&self, slot: usize, band: Band) -> u64 {
        drive_offset(&self.description().member(slot).data, band.at)
    }

    async fn write_in_place(&self, parts: &[Logged]) -> Result<(), Offline> {
        let overlap = |a: &Logged, b: &Logged| a.entry.band().overlaps(b.entry.band());
        let replay_on = async |slot: usize| {
            let mut ours = parts.iter().filter(|part| part.slot == slot).peekable();
            while ours.peek().is_some() {
                // Writes go side by side for as long as none overlaps another.
                let mut batch: Vec<&Logged> = Vec::new();
                while let Some(next) = ours.next_if(|next| {
                    batch.len() < 32 && !batch.iter().any(|part| overlap(part, next))
                }) {
                    batch.push(next);
                }
                join_all(batch.into_iter().map(|part| self.write_part(part)))
                    .await
                    .into_iter()
                    .try_for_each(|result| result)?;
            }
            self.node.flush(self.port(slot)).await
        };
        let current = self.description().current();
        let missed = self
            .during(self.on_members(current, |slot| self.unfit() >> slot & 1 == 1, replay_on))
            .await?;
        if missed == 0 { Ok(()) } else { Err(Offline) }
    }

    async fn write_part(&self, part: &Logged) -> Result<(), IoError> {
        let (port, band) = (self.port(part.slot), part.entry.band());
        let offset = self.destination(part.slot, band);
        if part.entry.data_len == 0 {
            return self.node.range(port, Op::Zero, offset, band.len).await;
        }
        let data = self.node.read(port, part.offset, band.len.into()).await?;
        self.node.write(port, offset, &data, false).await
    }
}
