//! What a gate does when a command ends.

use drivers::{Completion, IoError, Op};

use super::command::{Kind, units};
use super::link::{Gauge, Order, Severity, Signal, Sum};
use super::table::{Entry, List};
use super::{Class, Gate, GateEvent};
use crate::time::{Span, Time};

const RETRY_AFTER: Span = Span::micros(100);

impl Gate {
    #[inline]
    pub(super) fn reap(&mut self, now: Time, events: &mut Vec<GateEvent>) {
        if self.running() > 0 {
            self.queue.poll(now.0, &mut self.completions);
        }
        if !self.completions.is_empty() {
            let mut completions = std::mem::take(&mut self.completions);
            for completion in completions.drain(..) {
                self.finish(completion, events);
            }
            self.completions = completions;
            let retries = self.queue.take_retries();
            if retries > 0 {
                self.count_retries(retries);
            }
        }
        while let Some(slot) = self.table.first(List::Cancelled) {
            let Entry { tag, buf, .. } = self.table.remove(slot);
            let result = Err(IoError::Aborted);
            events.push(GateEvent::Done(Completion { tag: tag.into(), result, buf }));
        }
    }

    /// The driver has sent commands again by itself, so the drive is treated as busy.
    #[cold]
    fn count_retries(&mut self, retries: u32) {
        self.link.counters.sums[Sum::Retries].add(retries.into());
        self.signal_congestion(self.link.counters.order(Order::Stream), Severity::Busy);
    }

    #[inline]
    fn finish(
        &mut self,
        Completion { tag, mut result, buf }: Completion,
        out: &mut Vec<GateEvent>,
    ) {
        let slot = tag as u16;
        assert!(self.table.is_running(slot), "a driver completed a command that it did not have");
        let entry = self.table.entry(slot);
        let load = &mut self.load[Kind::of(entry.op) as usize];
        assert!(*load >= units(entry.len), "more work ended than was running");
        *load -= units(entry.len);
        self.share.end(entry.class, entry.weight());
        if result == Err(IoError::Busy) {
            let (run, class) = (entry.run, entry.class);
            self.link.counters.sums[Sum::Retries].add(1);
            self.signal_congestion(run.stream, Severity::Busy);
            let waited = self.clock - self.table.entry(slot).submitted;
            if !run.unwanted && waited < self.link.counters.span(Order::AbortAfter) {
                self.table.entry_mut(slot).buf = buf;
                self.table.move_to_front(slot, List::waiting(class));
                self.retry_at = Some(self.clock + RETRY_AFTER);
                return;
            }
            result = Err(IoError::Aborted);
        }
        let entry = self.table.remove(slot);
        match result {
            // A ping is answered by the member that exports the drive, and not by the drive.
            Ok(()) if entry.op == Op::Ping => self.link.counters.sums[Sum::Pings].add(1),
            Ok(()) => self.count_success(&entry),
            Err(error) => self.count_failure(&entry, error),
        }
        out.push(GateEvent::Done(Completion { tag: entry.tag.into(), result, buf }));
    }

    #[inline]
    fn count_success(&mut self, entry: &Entry) {
        self.retry_at = None;
        if let Some(load) = entry.run.timed {
            self.end_timing(entry, load);
        }
        let (counters, run, kind) = (&*self.link.counters, &entry.run, Kind::of(entry.op));
        let (sums, time) = (&counters.sums, self.clock - run.started);
        sums[Sum::Count(kind)].add(1);
        sums[Sum::Time(kind)].add(time.0);
        sums[Sum::Units(kind)].add(units(entry.len));
        sums[Sum::Load(kind)].add(run.load);
        sums[Sum::Bytes(entry.class)].add(entry.data().into());
        // Rebuild's waits say nothing of the drive, nor do commands whose time grows with a range.
        if entry.class != Class::Rebuild && (kind != Kind::Long || entry.op == Op::Flush) {
            let shared = &counters.latency[kind as usize];
            self.latency[kind as usize].record(self.clock - entry.submitted, self.clock, shared);
        }
        if kind != Kind::Long && run.stream == counters.order(Order::Stream) {
            sums[Sum::StreamCount].add(1);
            sums[Sum::StreamTime].add(time.0);
        }
        if kind != Kind::Long && entry.class == Class::Host {
            let (count, total) = match run.behind_rebuild {
                true => (Sum::BehindCount, Sum::BehindTime),
                false => (Sum::AloneCount, Sum::AloneTime),
            };
            sums[count].add(1);
            sums[total].add((self.clock - entry.submitted).0);
        }
        match (entry.op, entry.class) {
            (Op::Read, Class::Host) => {
                sums[Sum::HostReads].add(1);
                self.hedge_debt = self.hedge_debt.saturating_sub(counters.order(Order::HedgeRate));
                if time > self.slow_after(entry) {
                    self.count_slow_read(entry);
                }
            }
            (Op::Read, Class::Meta) => {
                let seen = self.polled.saturating_sub(run.started) + self.outlasted.by(run.serial);
                let queueing = counters.span(Order::UnitCost).saturating_mul(run.load);
                counters.gauge(Gauge::ProbeAge).set(seen.saturating_sub(queueing).0);
            }
            (Op::Write, _) if !entry.fua => sums[Sum::Cached].add(units(entry.len)),
            (Op::Flush, _) => sums[Sum::Flushes].add(1),
            _ => {}
        }
    }

    #[cold]
    fn count_slow_read(&mut self, &Entry { offset, len, .. }: &Entry) {
        self.link.counters.sums[Sum::SlowReads].add(1);
        // Half of the ring is kept for weightier signals.
        let signals = &mut self.link.signals;
        if signals.slots() > signals.buffer().capacity() / 2 {
            _ = signals.push(Signal::Slow { offset, len });
        }
    }

    #[cold]
    fn count_failure(
        &mut self,
        &Entry { op, offset, len, class, run, .. }: &Entry,
        error: IoError,
    ) {
        let sum = match (error, op) {
            (IoError::Gone, _) => Sum::Gone,
            (IoError::Aborted, _) if run.unwanted => return,
            (_, Op::Deallocate) => return,
            (IoError::Media, Op::Read) => {
                // The control core sees its own errors.
                if class != Class::Meta {
                    _ = self.link.signals.push(Signal::Unreadable { offset, len });
                }
                Sum::MediaErrors
            }
            (_, Op::Read) => Sum::FailedReads,
            _ => Sum::FailedWrites,
        };
        self.link.counters.sums[sum].add(1);
        self.link.counters.sums[Sum::Errors].add(1);
        self.wake_control();
    }
}
