//! What a job measures: totals, a latency histogram, and a sample for each window of time.

use std::sync::Mutex;

use drivers::Nanos;
use hdrhistogram::Histogram;

use crate::job::Job;
use crate::lock::lock;
use crate::time::{MILLISECOND, SECOND};
use crate::workload::Io;

/// For windows, and for single I/Os where each is logged. Later ones are left out.
const MAX_SAMPLES: usize = 4 << 20;

/// The I/Os of one direction over some time.
#[derive(Clone)]
pub(crate) struct Tally {
    /// In nanoseconds, within 1%.
    pub(crate) latency: Histogram<u64>,
    pub(crate) bytes: u64,
    latency_sum: u128,
    /// The last latency and how often it has come, not yet counted. A batch shares one.
    run: (Nanos, u64),
    pub(crate) min: Nanos,
    pub(crate) max: Nanos,
}

impl Default for Tally {
    fn default() -> Self {
        let latency = Histogram::new_with_max(3600 * SECOND, 2).expect("the bounds are valid");
        Self { latency, bytes: 0, latency_sum: 0, run: (0, 0), min: Nanos::MAX, max: 0 }
    }
}

impl Tally {
    pub(crate) fn ios(&self) -> u64 {
        self.latency.len()
    }

    pub(crate) fn mean(&self) -> f64 {
        self.latency_sum as f64 / self.ios().max(1) as f64
    }

    pub(crate) fn percentile(&self, percent: f64) -> Nanos {
        self.latency.value_at_percentile(percent).min(self.max)
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.latency.add(&other.latency).expect("the bounds are the same");
        self.bytes += other.bytes;
        self.latency_sum += other.latency_sum;
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    fn end_run(&mut self) {
        let (latency, count @ 1..) = std::mem::take(&mut self.run) else { return };
        self.latency.saturating_record_n(latency, count);
        self.latency_sum += u128::from(latency) * u128::from(count);
        (self.min, self.max) = (self.min.min(latency), self.max.max(latency));
    }

    fn clear(&mut self) {
        self.latency.reset();
        (self.bytes, self.latency_sum, self.min, self.max) = (0, 0, Nanos::MAX, 0);
    }
}

/// The I/Os of one direction that ended within one window.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    /// From the start of measuring.
    pub(crate) end: Nanos,
    pub(crate) span: Nanos,
    pub(crate) ios: u64,
    pub(crate) bytes: u64,
    pub(crate) mean: f64,
    pub(crate) p99: Nanos,
    pub(crate) max: Nanos,
}

impl Sample {
    pub(crate) fn per_second(&self, amount: u64) -> f64 {
        amount as f64 * SECOND as f64 / self.span.max(1) as f64
    }
}

/// What the progress line has not yet seen of a job.
#[derive(Default)]
pub(crate) struct Fresh {
    pub(crate) tally: Tally,
    pub(crate) span: Nanos,
}

#[derive(Clone, Default)]
pub(crate) struct Measured {
    /// By direction, as are the timelines.
    pub(crate) totals: [Tally; 4],
    pub(crate) timelines: [Vec<Sample>; 4],
    /// The end and latency of each I/O, for a log with no window.
    pub(crate) each: Vec<(Nanos, Nanos, Io)>,
    pub(crate) runtime: Nanos,
    /// The runtime without the time spent reading back.
    pub(crate) write_time: Nanos,
    /// How often 1, 2 to 3, 4 to 7 ... and 64 or more I/Os were in flight.
    pub(crate) depths: [u64; 7],
}

pub(crate) struct Meter<'a> {
    measured: Measured,
    current: [Tally; 4],
    used: [bool; 4],
    logs_each: bool,
    origin: Nanos,
    window: Nanos,
    window_start: Nanos,
    fresh: &'a Mutex<Fresh>,
}

impl<'a> Meter<'a> {
    pub(crate) fn new(job: &Job, fresh: &'a Mutex<Fresh>, now: Nanos) -> Self {
        let window = match job.log_window {
            0 => (job.runtime / 4000).max(1).next_multiple_of(100 * MILLISECOND),
            window => window,
        };
        let mut used = [false; 4];
        job.directions().iter().for_each(|&direction| used[direction as usize] = true);
        Self {
            measured: Measured::default(),
            current: Default::default(),
            used,
            logs_each: (0..job.logs.len()).any(|log| job.logs_each(log)),
            origin: now,
            window,
            window_start: now,
            fresh,
        }
    }

    #[inline]
    pub(crate) fn note_depth(&mut self, depth: usize) {
        self.measured.depths[depth.max(1).ilog2().min(6) as usize] += 1;
    }

    #[inline]
    pub(crate) fn record(&mut self, io: Io, latency: Nanos, now: Nanos) {
        let tally = &mut self.current[io.direction as usize];
        if latency != tally.run.0 {
            tally.end_run();
        }
        tally.run = (latency, tally.run.1 + 1);
        tally.bytes += u64::from(io.len);
        if self.logs_each && self.measured.each.len() < MAX_SAMPLES {
            self.measured.each.push((now - self.origin, latency, io));
        }
    }

    /// Closes the windows that have ended.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        while now >= self.window_start + self.window {
            self.close_window(self.window);
        }
    }

    #[cold]
    fn close_window(&mut self, span: Nanos) {
        self.window_start += span;
        let mut fresh = lock(self.fresh);
        fresh.span += span;
        for (direction, tally) in self.current.iter_mut().enumerate() {
            tally.end_run();
            let mut sample =
                Sample { end: self.window_start - self.origin, span, ..Sample::default() };
            if tally.ios() > 0 {
                let Tally { bytes, max, .. } = *tally;
                let (ios, mean, p99) = (tally.ios(), tally.mean(), tally.percentile(99.0));
                sample = Sample { ios, bytes, mean, p99, max, ..sample };
                self.used[direction] = true;
                self.measured.totals[direction].add(tally);
                fresh.tally.add(tally);
                tally.clear();
            }
            let timeline = &mut self.measured.timelines[direction];
            if self.used[direction] && timeline.len() < MAX_SAMPLES {
                timeline.push(sample);
            }
        }
    }

    /// The figures so far, without the single I/Os.
    pub(crate) fn snapshot(&self, now: Nanos, read_back_time: Nanos) -> Measured {
        let Measured { totals, timelines, depths, .. } = &self.measured;
        let (totals, timelines, depths) = (totals.clone(), timelines.clone(), *depths);
        let measured = Measured { totals, timelines, depths, ..Measured::default() };
        let fresh = &Mutex::default();
        Meter { measured, current: self.current.clone(), fresh, ..*self }
            .finish(now, read_back_time)
    }

    pub(crate) fn finish(mut self, now: Nanos, read_back_time: Nanos) -> Measured {
        self.advance(now);
        self.close_window(now - self.window_start);
        let runtime = now - self.origin;
        Measured { runtime, write_time: runtime - read_back_time, ..self.measured }
    }
}
