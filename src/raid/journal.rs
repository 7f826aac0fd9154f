//! One poller's writer of a volume's stripe journal.
//!
//! Each member has one record in flight at a time, so a torn record is always its last. Updates
//! that arrive meanwhile share the next record.

use std::collections::VecDeque;

use drivers::{Command, IoError};
use hugepages::Pool;

use super::channel::Report;
use super::local::{Core, Volume, Waiter};
use super::task::Task;
use super::view::View;
use crate::format::journal::{self, Builder, Entry, MAX_ENTRIES, MAX_RECORD, Place};
use crate::gate::Class;
use crate::layout::{Band, Epoch, MemberIndex, MemberSet, UNIT};

#[derive(Clone, Copy, Default)]
struct Half {
    epoch: Epoch,
    written: u32,
    /// Written, or set aside for entries that are not durable yet, at a header each. Recovery
    /// relies on that room to log them again one by one.
    claimed: u32,
}

#[derive(Clone, Copy)]
struct Waiting {
    task: u16,
    shard: u8,
    data_len: u32,
    sequence: u64,
    epoch: Epoch,
}

#[derive(Default)]
struct Log {
    waiting: VecDeque<Waiting>,
    /// The command in flight, and how many of `waiting` it carries.
    in_flight: Option<(u16, usize)>,
    halves: [Half; 2],
}

impl Log {
    fn half(&mut self, epoch: Epoch) -> &mut Half {
        let half = &mut self.halves[epoch.half()];
        if half.epoch != epoch {
            *half = Half { epoch, ..Half::default() };
        }
        half
    }

    /// Tells the first `count` waiting tasks how their entries ended.
    fn finish(
        &mut self,
        core: &Core,
        member: MemberIndex,
        count: usize,
        result: Result<(), IoError>,
    ) {
        for waiting in self.waiting.drain(..count) {
            core.slot(waiting.task).borrow_mut().finish(member, result);
            core.wake(waiting.task);
        }
    }
}

#[derive(Default)]
pub struct Poller {
    /// By member.
    logs: Vec<Log>,
    /// A record failed on these, so any later one would lie behind a hole.
    broken: MemberSet,
    sequence: u64,
    logged_through: u64,
    due: bool,
    filling_reported: Epoch,
}

impl Poller {
    /// Fails the entries that wait for members that are no longer written.
    pub fn take_view(&mut self, core: &Core, view: &View) {
        if view.geometry.journal == 0 {
            return;
        }
        let new_log =
            || Log { waiting: VecDeque::with_capacity(core.slots.len()), ..Log::default() };
        self.logs.resize_with(view.members.len().max(self.logs.len()), new_log);
        let writers = if view.online { view.writers } else { MemberSet::EMPTY };
        self.broken &= writers;
        for (member, log) in MemberIndex::first(self.logs.len())
            .zip(&mut self.logs)
            .filter(|&(member, _)| !writers.contains(member))
        {
            if let Some((command, _)) = log.in_flight.take() {
                core.ports.borrow_mut().abandon(command);
            }
            log.finish(core, member, log.waiting.len(), Err(IoError::Gone));
        }
    }

    /// Starts the next record on each member that is ready. Returns whether some had to wait.
    pub fn write(&mut self, core: &Core, volume: &Volume, pool: &mut Pool) -> bool {
        let view = volume.view();
        if self.broken.is_empty() && view.settled {
            let oldest = self
                .logs
                .iter()
                .filter_map(|log| log.waiting.front())
                .map(|first| first.sequence)
                .min();
            self.logged_through = oldest.map_or(self.sequence, |oldest| oldest - 1);
        }
        self.due = false;
        for (member, log) in MemberIndex::first(self.logs.len())
            .zip(&mut self.logs)
            .filter(|(_, log)| log.in_flight.is_none())
        {
            let Some(&Waiting { epoch, .. }) = log.waiting.front() else { continue };
            let (mut count, mut len) = (0, UNIT);
            for next in log.waiting.iter().take(MAX_ENTRIES) {
                if next.epoch != epoch || len + next.data_len > MAX_RECORD {
                    break;
                }
                (count, len) = (count + 1, len + next.data_len);
            }
            let mut ports = core.ports.borrow_mut();
            let Some(mut buf) = pool.alloc(len as usize).filter(|_| ports.room() > 0) else {
                self.due = true;
                continue;
            };
            let mut builder = Builder::new(&mut buf);
            for waiting in log.waiting.iter().take(count) {
                let slot = core.slot(waiting.task).borrow();
                let data = slot.shards[usize::from(waiting.shard)].as_deref().unwrap_or_default();
                builder.push(&slot.entry.with_data_len(waiting.data_len), data);
            }
            let half = log.half(epoch);
            let start = journal::half(&view.geometry, view.pollers, core.poller, epoch).1;
            let offset = view.members[member].journal + start + u64::from(half.written);
            half.written += len;
            let place = Place::new(view.journal_salt, epoch, offset);
            builder.seal(place, self.logged_through);
            let waiter = Waiter::Log { volume: volume.handle, member };
            let command = Command::write(offset, buf, true);
            let port = view.members[member].port;
            log.in_flight =
                Some((ports.submit(port, command, Class::Host, waiter, core.now.get()), count));
        }
        self.due
    }

    /// Takes the end of a record's write. Returns whether [`Self::write`] has newly become due.
    pub fn written(
        &mut self,
        core: &Core,
        member: MemberIndex,
        result: Result<(), IoError>,
    ) -> bool {
        let log = &mut self.logs[member];
        let carried = log.in_flight.take().map_or(0, |(_, count)| count);
        if result.is_err() {
            self.broken.insert(member);
        }
        if let (Ok(()), Some(&Waiting { epoch, .. })) = (result, log.waiting.front()) {
            log.half(epoch).claimed -= carried.saturating_sub(1) as u32 * UNIT;
        }
        log.finish(core, member, if result.is_ok() { carried } else { log.waiting.len() }, result);
        !log.waiting.is_empty() && !std::mem::replace(&mut self.due, true)
    }
}

impl Task {
    /// Queues the slot's shards for the journals of `targets`, unless one is full. The entries
    /// then count as commands in flight.
    pub fn append_to_journal(&self, view: &View, band: Band, targets: MemberSet) -> Option<()> {
        let (poller, slot) = (&mut *self.volume.journal.borrow_mut(), &mut *self.slot());
        let epoch = self.volume.epoch.get();
        let size = journal::half(&view.geometry, view.pollers, 0, epoch).0;
        let fullest = targets.iter().map(|member| poller.logs[member].half(epoch).claimed).max();
        let needed = fullest.unwrap_or(0) + UNIT + band.len;
        if needed > size / 2 && std::mem::replace(&mut poller.filling_reported, epoch) != epoch {
            self.report(Report::JournalFilling { epoch });
        }
        if needed > size {
            return None;
        }
        poller.sequence += 1;
        let sequence = poller.sequence;
        slot.entry = Entry::new(sequence, band, targets);
        (slot.pending, slot.failed) = (targets & !poller.broken, targets & poller.broken);
        for (shard, column) in view.geometry.columns(band.at).enumerate() {
            let data_len = if slot.shards[shard].is_some() { band.len } else { 0 };
            for member in (view.columns[column] & targets).iter() {
                // A broken log gets no entry, but a recovery may have to log that there.
                let log = &mut poller.logs[member];
                log.half(epoch).claimed += UNIT + data_len;
                if !slot.pending.contains(member) {
                    continue;
                }
                log.waiting.push_back(Waiting {
                    task: self.id,
                    shard: shard as u8,
                    data_len,
                    sequence,
                    epoch,
                });
            }
        }
        if !std::mem::replace(&mut poller.due, true) {
            self.core.logs_due.borrow_mut().push(self.volume.clone());
        }
        Some(())
    }
}
