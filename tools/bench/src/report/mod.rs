//! The results of a run: as text, fio's JSON, fio's logs, and a page with plots.

mod html;
mod json;
pub(crate) mod logs;
mod plot;
mod terse;
mod text;

use std::collections::BTreeMap;

use crate::figures;
use crate::job::{Direction, Job};
use crate::measure::Outcome;
use crate::measure::meter::{Sample, Tally};
use crate::time::SECOND;

#[derive(Clone, Default)]
pub struct Report {
    /// One for each copy of each job.
    pub(crate) entries: Vec<Entry>,
    pub(crate) notes: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) job: Job,
    pub(crate) group: usize,
    pub(crate) copies: usize,
    pub(crate) drive: String,
    pub(crate) outcome: Outcome,
}

impl Report {
    /// The first error of any job, even one that `continue_on_error` let it pass.
    pub fn failure(&self) -> Option<String> {
        let blame =
            |entry: &Entry| Some(entry.job.blame(&entry.outcome.error.as_ref()?.1).to_string());
        self.entries.iter().find_map(blame)
    }

    /// How much of what was read was compared, and found right.
    pub fn verified_bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.outcome.verified_bytes).sum()
    }

    pub(crate) fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// The entries, with groups joined where `group_reporting` asks for it.
    fn rows(&self) -> Vec<Entry> {
        let mut rows: Vec<Entry> = Vec::new();
        for entry in &self.entries {
            match rows.last_mut() {
                Some(row) if row.group == entry.group && entry.job.group_reporting => {
                    row.absorb(entry)
                }
                _ => rows.push(entry.clone()),
            }
        }
        rows
    }
}

impl Entry {
    fn absorb(&mut self, other: &Self) {
        self.copies += other.copies;
        let (ours, theirs) = (&mut self.outcome, &other.outcome);
        ours.error = ours.error.take().or_else(|| theirs.error.clone());
        ours.errors += theirs.errors;
        ours.verified_bytes += theirs.verified_bytes;
        ours.reconnects += theirs.reconnects;
        ours.cpu = ours.cpu.combine(theirs.cpu, u64::saturating_add);
        let (ours, theirs) = (&mut ours.measured, &theirs.measured);
        ours.runtime = ours.runtime.max(theirs.runtime);
        ours.write_time = ours.write_time.max(theirs.write_time);
        ours.depths.iter_mut().zip(theirs.depths).for_each(|(sum, count)| *sum += count);
        ours.totals.iter_mut().zip(&theirs.totals).for_each(|(sum, tally)| sum.add(tally));
        for (timeline, other) in ours.timelines.iter_mut().zip(&theirs.timelines) {
            *timeline = join(timeline.iter().chain(other));
        }
    }

    fn runtime(&self, direction: usize) -> u64 {
        let measured = &self.outcome.measured;
        if direction == Direction::Write as usize { measured.write_time } else { measured.runtime }
    }

    /// I/Os and bytes per second.
    fn rates(&self, direction: usize) -> [f64; 2] {
        let tally = &self.outcome.measured.totals[direction];
        let seconds = self.runtime(direction).max(1) as f64 / SECOND as f64;
        [tally.ios(), tally.bytes].map(|amount| amount as f64 / seconds)
    }

    /// As a percentage of one core for each copy.
    fn cpu_share(&self, nanos: u64) -> f64 {
        nanos as f64 * 100.0 / self.outcome.measured.runtime.max(1) as f64 / self.copies as f64
    }

    /// The samples of one direction. A short last window would give a wild rate, so it is left out.
    fn windows(&self, direction: usize) -> &[Sample] {
        match &self.outcome.measured.timelines[direction][..] {
            [whole @ .., last] if whole.first().is_some_and(|first| last.span < first.span / 2) => {
                whole
            }
            all => all,
        }
    }

    /// The name, totals and index of each direction that had I/O.
    fn directions(&self) -> impl Iterator<Item = (&'static str, &Tally, usize)> {
        let all = self.outcome.measured.totals.iter().enumerate();
        all.filter(|(_, tally)| tally.ios() > 0)
            .map(|(at, tally)| (Direction::NAMES[at], tally, at))
    }

    fn summary(&self) -> String {
        let (job, seconds) = (&self.job, self.outcome.measured.runtime as f64 / SECOND as f64);
        let mut sizes = figures::bytes(job.smallest_block() as f64);
        if job.largest_block() != job.smallest_block() {
            sizes += &format!(" to {}", figures::bytes(job.largest_block() as f64));
        }
        let Self { copies, drive, .. } = self;
        format!(
            "{}, {sizes}, {copies} × depth {}, on {drive}, for {seconds:.2} s",
            job.rw, job.depth
        )
    }

    /// What went wrong, and what was checked.
    fn remarks(&self) -> impl Iterator<Item = String> {
        let Outcome { error, errors, verified_bytes, reconnects, .. } = &self.outcome;
        let steady = self.outcome.steadiness.as_ref().map(|steadiness| {
            let verdict = if steadiness.is_attained() { "attained" } else { "not attained" };
            let (criterion, value) = (steadiness.criterion, steadiness.value());
            let found = match steadiness.is_full() {
                true => format!("at {value:.3}{}", criterion.unit()),
                false => "as the samples do not yet span ss_dur".into(),
            };
            format!("steady state {criterion}: {verdict}, {found}")
        });
        let depth = self.outcome.found_depth.map(|(depth, confirmed)| {
            let target = figures::latency(self.job.latency_target as f64);
            let verdict = if confirmed { "kept at depth" } else { "the search ended at depth" };
            format!("latency target of {target}: {verdict} {depth}")
        });
        [
            steady,
            depth,
            self.job
                .verify
                .then(|| format!("verified: {}", figures::bytes(*verified_bytes as f64))),
            (*reconnects > 0).then(|| format!("reconnects: {reconnects}")),
            (*errors > 0 && error.is_none()).then(|| format!("errors: {errors}, all ignored")),
            error.as_ref().map(|(_, why)| format!("errors: {errors}; the first: {why}")),
        ]
        .into_iter()
        .flatten()
    }
}

/// Adds up the samples that start together. Their p99 becomes the worst of the jobs'.
fn join<'a>(samples: impl Iterator<Item = &'a Sample>) -> Vec<Sample> {
    let mut joined: BTreeMap<u64, Sample> = BTreeMap::new();
    for sample in samples {
        let sum = joined.entry(sample.end - sample.span).or_default();
        let ios = sum.ios + sample.ios;
        *sum = Sample {
            end: sum.end.max(sample.end),
            span: sum.span.max(sample.span),
            ios,
            bytes: sum.bytes + sample.bytes,
            mean: (sum.mean * sum.ios as f64 + sample.mean * sample.ios as f64) / ios.max(1) as f64,
            p99: sum.p99.max(sample.p99),
            max: sum.max.max(sample.max),
        };
    }
    joined.into_values().collect()
}
