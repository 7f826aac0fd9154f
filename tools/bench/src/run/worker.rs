//! The hot loop: one thread keeps one job's I/O in flight. It reads the clock once per turn.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drivers::{Completion, IoError, Nanos};
use hugepages::Pool;

use super::channel::Channel;
use super::error::TaskError;
use super::plan::Task;
use super::progress::Gauge;
use super::slot::Slot;
use super::source::{Next, Source};
use super::verify::{Unwritten, Verifier};
use crate::job::{Direction, Job};
use crate::measure::meter::Meter;
use crate::measure::{Outcome, Usage};
use crate::time::{Clock, MICROSECOND, SECOND};
use crate::workload::{Io, Workload};

/// How long a drive may stay silent or unreachable.
const PATIENCE: Nanos = 60 * SECOND;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How soon to try again for blocks that another job holds.
const RETRY_HOLD: Nanos = 100 * MICROSECOND;
/// A tag is a slot's index above this many bits for the piece.
const PIECE_BITS: u32 = 8;

/// What the threads of one stage share with the thread that started them.
#[derive(Default)]
pub(super) struct Stage {
    /// The jobs are to end early.
    pub(super) stop: AtomicBool,
    /// Every job has ended.
    pub(super) over: AtomicBool,
}

pub(super) struct Worker<'a, 'b> {
    job: &'a Job,
    stage: &'a Stage,
    clock: &'a Clock,
    gauge: &'a Gauge,
    channel: &'a mut Channel<'b>,
    verifier: Option<&'a Verifier>,
    source: Source<'a>,
    meter: Meter<'a>,
    pool: &'a mut Pool,
    slots: Vec<Slot>,
    free: Vec<usize>,
    /// An I/O that waits for a buffer or for blocks that another holds, and when it was due.
    blocked: Option<(Io, Nanos)>,
    ramp_end: Nanos,
    deadline: Nanos,
    lost_since: Option<Nanos>,
    bytes_issued: u64,
    outcome: Outcome,
}

/// What a task needs besides its own plan.
pub(super) struct Surroundings<'a> {
    pub(super) stage: &'a Stage,
    pub(super) clock: &'a Clock,
    pub(super) gauge: &'a Gauge,
    pub(super) verifier: Option<&'a Verifier>,
}

pub(super) fn work(
    task: &Task,
    around: Surroundings,
    channel: &mut Channel,
    pool: &mut Pool,
) -> Result<Outcome, TaskError> {
    let (job, Surroundings { stage, clock, gauge, verifier }) = (task.job, around);
    let workload = Workload::new(job, &task.range, task.seed)?;
    gauge.goal.store(workload.loop_bytes().saturating_mul(job.loops), Ordering::Relaxed);
    let slots: Option<Vec<Slot>> = (0..job.depth).map(|_| Slot::new(job, pool)).collect();
    let slots = slots.ok_or(TaskError::BuffersHeld)?;

    let start = clock.now() + job.start_delay;
    let mut now = clock.now();
    while now < start && !stage.stop.load(Ordering::Relaxed) {
        channel.exchange(now, &mut Vec::new());
        channel.rest(Nanos::MAX, start - now);
        now = clock.now();
    }
    let worker = Worker {
        job,
        stage,
        clock,
        gauge,
        channel,
        verifier: verifier.filter(|_| job.verify),
        source: Source::new(job, workload, task.seed, now),
        meter: Meter::new(job, &gauge.fresh, now),
        free: (0..slots.len()).rev().collect(),
        pool,
        slots,
        blocked: None,
        ramp_end: if job.ramp_time == 0 { Nanos::MAX } else { now + job.ramp_time },
        deadline: if job.runtime == 0 { Nanos::MAX } else { now + job.ramp_time + job.runtime },
        lost_since: None,
        bytes_issued: 0,
        outcome: Outcome::default(),
    };
    Ok(worker.run(now))
}

impl Worker<'_, '_> {
    fn run(mut self, mut now: Nanos) -> Outcome {
        let mut done = Vec::with_capacity(self.channel.depth());
        let mut cpu = Usage::of_thread();
        let mut last_activity = now;
        loop {
            if now >= self.ramp_end {
                self.source.end_ramp(now);
                self.meter = Meter::new(self.job, &self.gauge.fresh, now);
                (self.ramp_end, self.bytes_issued) = (Nanos::MAX, 0);
                cpu = Usage::of_thread();
            }
            if self.is_told_to_stop(now) {
                self.source.stop();
            }
            let free_before = self.free.len();
            let Some(wake) = self.issue(now) else { break };
            let issued = self.free.len() != free_before;
            self.gauge.bytes.store(self.bytes_issued, Ordering::Relaxed);
            self.channel.exchange(now, &mut done);
            now = self.clock.now().max(now);
            self.meter.advance(now);

            let idle = now - last_activity;
            if issued || !done.is_empty() {
                last_activity = now;
                done.drain(..).for_each(|completion| self.complete(completion, now));
            } else if idle > PATIENCE && !self.is_drained() {
                self.fail(TaskError::Silent, false);
                break;
            } else {
                let alarm =
                    if now < self.deadline { self.deadline.min(self.ramp_end) } else { wake };
                self.channel.rest(idle, wake.min(alarm).saturating_sub(now));
                now = self.clock.now().max(now);
            }
            if self.channel.must_reconnect() {
                let reconnected = self.reconnect(now);
                now = self.clock.now().max(now);
                last_activity = now;
                if let Err(why) = reconnected {
                    self.fail(why, false);
                    break;
                }
            }
        }
        // Other jobs must not wait for the blocks of I/O that will never end.
        for slot in self.slots.iter().filter(|slot| slot.pieces_left > 0) {
            self.verifier.inspect(|verifier| verifier.release(slot.io, true));
        }
        let measured = self.meter.finish(now, self.source.read_back_time);
        Outcome { measured, reconnects: self.channel.reconnects, cpu: cpu.since(), ..self.outcome }
    }

    fn is_told_to_stop(&self, now: Nanos) -> bool {
        now >= self.deadline || self.stage.stop.load(Ordering::Relaxed)
    }

    fn is_drained(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    /// Fills the free slots. Returns when more will be due, or nothing once the job is over.
    #[inline]
    fn issue(&mut self, now: Nanos) -> Option<Nanos> {
        let (slots, fua) = (&mut self.slots, self.job.fua);
        self.channel.catch_up(now, |tag| {
            slots[(tag >> PIECE_BITS) as usize].command(tag as usize % (1 << PIECE_BITS), fua)
        });
        while let Some(&index) = self.free.last() {
            let (io, due) = match self.blocked.take() {
                Some(blocked) => blocked,
                None => match self.source.next(now, self.is_drained()) {
                    Next::Io(io, due) => (io, due),
                    Next::NotBefore(due) => return Some(due),
                    Next::End if self.is_drained() => return None,
                    Next::Drain | Next::End => break,
                },
            };
            let verifier = self.verifier.filter(|_| io.len > 0);
            if !self.slots[index].make_ready(self.job, self.pool)
                || verifier.is_some_and(|verifier| !verifier.try_hold(io))
            {
                self.blocked = Some((io, due));
                return Some(now + RETRY_HOLD);
            }
            self.free.pop();
            self.meter.note_depth(self.slots.len() - self.free.len());
            self.bytes_issued += u64::from(io.len);
            let slot = &mut self.slots[index];
            slot.begin(io, due);
            match (io.direction, verifier) {
                (Direction::Write, None) => slot.refresh(self.job),
                (Direction::Write, Some(verifier)) => {
                    verifier.count_write(io);
                    slot.data().for_each(|(offset, data)| verifier.fill(offset, data));
                }
                // Or a read that moves nothing could pass on what the buffer held before.
                (Direction::Read, Some(_)) => slot.data().for_each(|(_, data)| data.fill(0xee)),
                _ => {}
            }
            for piece in 0..slot.pieces_left {
                let tag = (index << PIECE_BITS | piece) as u64;
                self.channel.submit(tag, now, |_| slot.command(piece, fua));
            }
        }
        Some(Nanos::MAX)
    }

    #[inline]
    fn complete(&mut self, completion: Completion, now: Nanos) {
        let index = (completion.tag >> PIECE_BITS) as usize;
        if let Some(buf) = completion.buf {
            self.slots[index].take_back(completion.tag as usize % (1 << PIECE_BITS), buf);
        }
        if let Err(error) = completion.result {
            if self.channel.retries(completion.tag, error) {
                return;
            }
            self.command_failed(index, error);
        }
        let slot = &mut self.slots[index];
        slot.pieces_left -= 1;
        if slot.pieces_left > 0 {
            return;
        }
        self.free.push(index);
        self.lost_since = None;
        if !slot.failed {
            self.meter.record(slot.io, now - slot.due, now);
        }
        if let Some(verifier) = self.verifier.filter(|_| slot.io.len > 0) {
            self.verify(index, verifier);
        }
    }

    fn verify(&mut self, index: usize, verifier: &Verifier) {
        let slot = &mut self.slots[index];
        let (io, failed) = (slot.io, slot.failed);
        let unwritten =
            if self.job.changes_data() { Unwritten::Anything } else { Unwritten::AnyVersion };
        let checked = match io.direction {
            Direction::Read if !failed => {
                slot.data().map(|(offset, data)| verifier.check(offset, data, unwritten)).sum()
            }
            _ => Ok(0),
        };
        verifier.release(io, failed && io.direction == Direction::Write);
        match checked {
            Ok(bytes) => self.outcome.verified_bytes += bytes,
            Err(why) => self.fail(TaskError::Verify(why), self.job.continue_on_error[2]),
        }
    }

    #[cold]
    fn command_failed(&mut self, index: usize, error: IoError) {
        let slot = &mut self.slots[index];
        if !std::mem::replace(&mut slot.failed, true) {
            let Io { direction, offset, len } = slot.io;
            let what = Direction::NAMES[direction as usize];
            let tolerated = self.job.continue_on_error[usize::from(direction != Direction::Read)];
            self.fail(TaskError::Io { what, len, offset, cause: error }, tolerated);
        }
    }

    #[cold]
    fn fail(&mut self, error: TaskError, tolerated: bool) {
        self.outcome.errors += 1;
        self.outcome.error.get_or_insert_with(|| error.for_report());
        if !tolerated {
            self.source.abandon();
            self.blocked = None;
        }
    }

    #[cold]
    fn reconnect(&mut self, mut now: Nanos) -> Result<(), TaskError> {
        let mut attempt = Err(TaskError::NoProgress);
        loop {
            // Counted from the last I/O that ended, in case each new connection fails too.
            match self.lost_since {
                None => self.lost_since = Some(now),
                Some(since) if now - since > PATIENCE || self.is_told_to_stop(now) => {
                    return attempt;
                }
                Some(_) => std::thread::sleep(RECONNECT_PAUSE),
            }
            attempt = self.channel.reconnect().map_err(TaskError::Gone);
            if attempt.is_ok() {
                return attempt;
            }
            now = self.clock.now().max(now);
            self.meter.advance(now);
        }
    }
}
