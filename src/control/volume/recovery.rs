//! Replaying the stripe journal after a crash.
//!
//! No write in place starts before every participant has logged its part. So an update that a
//! surviving participant lacks never touched the stripe and is dropped; any other is written again.

use std::collections::BTreeMap;

use drivers::{IoError, Op};

use super::state::margin_of;
use super::{Offline, Volume};
use crate::control::runtime::join_all;
use crate::format::journal::{self, Entry, Place, Record};
use crate::volume::regions::WRITTEN;
use crate::volume::{Band, MemberView, Members, UNIT, bits};

/// One member's part in an update.
#[derive(Clone, Copy)]
pub struct Logged {
    slot: usize,
    entry: Entry,
    /// Where the new data lies on the drive.
    offset: u64,
}

/// One lane's log on one member, and how far that says all participants had logged.
type Log = (Vec<Logged>, u64);

impl Volume {
    /// Decides what to replay, in order, and marks as stale the members that will miss it.
    pub(super) async fn read_journal(&self, present: Members) -> Result<Vec<Logged>, String> {
        let mut replay = Vec::new();
        let lanes = if self.description().geometry.journal == 0 {
            0
        } else {
            self.description().journal_lanes
        };
        let failed =
            |_| "a drive failed while its journal was being read; recovery starts again".to_owned();
        for lane in 0..lanes {
            let logs = join_all(bits(present).map(async |slot| {
                self.read_log(slot, lane).await.inspect_err(|_| self.fail(1 << slot))
            }));
            let logs: Vec<Log> =
                logs.await.into_iter().collect::<Result<_, _>>().map_err(failed)?;
            let logged_through = logs.iter().map(|log| log.1).max().unwrap_or(0);
            let mut updates: BTreeMap<u64, Vec<Logged>> = BTreeMap::new();
            for logged in logs.into_iter().flat_map(|log| log.0) {
                updates.entry(logged.entry.sequence.get()).or_default().push(logged);
            }
            for (sequence, parts) in updates {
                if self.keeps(&parts, present, sequence <= logged_through).await.map_err(failed)? {
                    replay.extend(parts);
                }
            }
        }
        Ok(replay)
    }

    async fn read_log(&self, slot: usize, lane: usize) -> Result<Log, IoError> {
        let (port, description) = (self.state().seats[slot].port, self.description().clone());
        let (geometry, mut log) = (description.geometry, Log::default());
        for epoch in [description.watermark + 1, description.watermark + 2] {
            let (len, start) = journal::half(&geometry, description.journal_lanes, lane, epoch);
            let mut offset = description.journal_offset(slot) + start;
            let end = offset + u64::from(len);
            while offset < end {
                let place = Place {
                    salt: description.journal_salt.into(),
                    epoch: epoch.into(),
                    offset: offset.into(),
                };
                let unit = self.node.read_past_damage(port, offset, UNIT.into()).await?;
                let Some(record) =
                    Record::parse(&unit, place, &geometry, description.member_bytes())
                else {
                    break;
                };
                offset += u64::from(UNIT);
                let data_len = u64::from(record.data_len).min(end - offset);
                log.1 = log.1.max(record.logged_through);
                let intact =
                    record.matches(&self.node.read_past_damage(port, offset, data_len).await?);
                for entry in record.entries {
                    log.0.extend(intact.then_some(Logged { slot, entry, offset }));
                    offset += u64::from(entry.data_len.get());
                }
            }
        }
        Ok(log)
    }

    /// Whether to replay an update. `certain` says that every participant did log it.
    async fn keeps(
        &self,
        parts: &[Logged],
        present: Members,
        certain: bool,
    ) -> Result<bool, IoError> {
        let Entry { at, participants, .. } = parts[0].entry;
        let region = self.description().geometry.region_of(at.get());
        let state = self.state().record.map.get(region);
        let needed = participants.get() & self.description().all() & !state;
        let missing = parts.iter().fold(needed, |missing, part| missing & !(1 << part.slot));
        if state & WRITTEN == 0 {
            return Ok(false);
        }
        // A part that is lacking was torn by the crash, unless something shows that it was whole
        // and has been damaged since. Then its member is left behind like a missing one.
        if missing & present != 0 && !certain {
            let rest_suffices =
                margin_of(&self.description(), present & !state & !missing).is_some();
            if !rest_suffices || !self.is_in_place(parts).await? {
                return Ok(false);
            }
        }
        self.state_mut().mark(region, missing, 0);
        Ok(true)
    }

    async fn is_in_place(&self, parts: &[Logged]) -> Result<bool, IoError> {
        for part in parts {
            let (port, offset, Band { len, .. }) = self.destination(part);
            let mut logged = self
                .node
                .read_past_damage(port, part.offset, part.entry.data_len.get().into())
                .await?;
            logged.resize(len as usize, 0);
            if self.node.read_past_damage(port, offset, len.into()).await? != logged {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn destination(&self, part: &Logged) -> (crate::volume::ports::PortId, u64, Band) {
        let member = MemberView {
            data: self.description().member(part.slot).data.clone(),
            ..MemberView::default()
        };
        (self.state().seats[part.slot].port, member.offset(part.entry.at.get()), part.entry.band())
    }

    /// Writes the updates in place, and flushes: a drive may also hold writes of the last process.
    pub(super) async fn replay(&self, parts: Vec<Logged>) -> Result<(), Offline> {
        let current = self.description().current();
        let replay_on = async |slot: usize| {
            let mut ours = parts.iter().filter(|part| part.slot == slot).peekable();
            while ours.peek().is_some() {
                // Writes go side by side for as long as none overlaps another.
                let mut batch: Vec<&Logged> = Vec::new();
                let overlap = |a: &Logged, b: &Logged| {
                    a.entry.at.get() < b.entry.band().range().end
                        && b.entry.at.get() < a.entry.band().range().end
                };
                while let Some(next) = ours.next_if(|next| {
                    batch.len() < 32 && !batch.iter().any(|part| overlap(part, next))
                }) {
                    batch.push(next);
                }
                join_all(batch.into_iter().map(|part| self.replay_part(part)))
                    .await
                    .into_iter()
                    .try_for_each(|result| result)?;
            }
            let port = self.state().seats[slot].port;
            self.node.flush(port).await
        };
        let missed = self
            .during(self.on_members(current, |slot| self.unfit() >> slot & 1 == 1, replay_on))
            .await?;
        if missed == 0 { Ok(()) } else { Err(Offline) }
    }

    async fn replay_part(&self, part: &Logged) -> Result<(), IoError> {
        let (port, offset, band) = self.destination(part);
        if part.entry.data_len == 0 {
            return self.node.range(port, Op::Zero, offset, band.len).await;
        }
        let data = self.node.read(port, part.offset, band.len.into()).await?;
        self.node.write(port, offset, &data, false).await
    }
}
