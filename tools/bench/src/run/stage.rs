//! One stage of a run: a thread for each copy of a job, and the thread that watches over them.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use drivers::Nanos;
use hugepages::Pool;

use super::channel::Channels;
use super::error::RunError;
use super::gauge::Gauge;
use super::plan::Task;
use super::progress::Progress;
use super::start::Surroundings;
use super::steady::{self, Monitor};
use super::target::Target;
use super::verify::Verifier;
use super::{cpu, flow, worker};
use crate::job::ExitScope;
use crate::lock::lock;
use crate::measure::Outcome;
use crate::report::{Entry, Report};
use crate::time::{Clock, MILLISECOND};

const PROGRESS_EVERY: Nanos = 250 * MILLISECOND;
/// A job that takes longer to give its figures, as while it reconnects, is shown with its last.
const OUTCOME_WAIT: Nanos = 250 * MILLISECOND;

type ShowReport<'a> = &'a mut dyn FnMut(&Report);

/// Who is told how the run is going.
pub(crate) struct Watchers<'a> {
    /// If it breaks, the jobs stop.
    pub(crate) progress: &'a mut dyn FnMut(&Progress) -> ControlFlow<()>,
    /// Gets the report so far at this interval.
    pub(crate) status: Option<(Nanos, ShowReport<'a>)>,
}

pub(super) struct Run<'a> {
    pub(super) clock: &'a Clock,
    pub(super) targets: &'a [Target],
    pub(super) verifiers: &'a [Option<Verifier>],
    pub(super) watchers: Watchers<'a>,
    pub(super) last_status: Nanos,
    pub(super) report: Report,
    pub(super) ended: bool,
}

impl Run<'_> {
    pub(super) fn stage(&mut self, tasks: &[Task], pools: &mut [Pool]) -> Result<(), RunError> {
        let Self { clock, targets, verifiers, .. } = *self;
        let threads = if targets[0].is_engine() { pools.len() } else { tasks.len() };
        let open = |thread| {
            let own = tasks.get(thread).map_or(&[0][..], |task: &Task| &task.targets);
            Channels::open(own.iter().map(|&index| &targets[index]))
        };
        let channels = (0..threads).map(open).collect::<Result<Vec<_>, _>>()?;
        for (Task { job, .. }, depth) in tasks.iter().zip(channels.iter().map(Channels::depth)) {
            if job.depth > depth {
                let note = format!("the drive's queue takes {depth} commands; the rest wait here");
                self.report.note(job.blame(note).to_string());
            }
        }
        let gauges: Vec<Gauge> = tasks.iter().map(|_| Gauge::default()).collect();
        flow::prepare(tasks, &gauges);
        let mut monitors = steady::monitors(tasks, &gauges);
        let around = Surroundings { clock, tasks, gauges: &gauges, verifiers };
        let over = &AtomicBool::new(false);

        std::thread::scope(|scope| {
            let (sender, ends) = mpsc::channel();
            for (thread, (mut channels, pool)) in channels.into_iter().zip(pools).enumerate() {
                let work = tasks.get(thread).map(|task| (task, sender.clone()));
                scope.spawn(move || {
                    if let Some((task, sender)) = work {
                        let outcome = cpu::prepare_thread(task.job, task.copy)
                            .and_then(|()| worker::work(task, around, &mut channels, pool));
                        *lock(&around.gauges[thread].outcome) =
                            outcome.unwrap_or_else(|why| Outcome {
                                error: Some(why.for_report()),
                                errors: 1,
                                ..Outcome::default()
                            });
                        let _ = sender.send(thread);
                    }
                    channels.attend(over, || clock.now());
                });
            }
            drop(sender);
            self.watch(tasks, &gauges, &mut monitors, &ends);
            over.store(true, Ordering::Release);
        });

        monitors.iter().for_each(Monitor::publish);
        for (task, gauge) in tasks.iter().zip(&gauges) {
            let entry = self.entry(task, std::mem::take(&mut lock(&gauge.outcome)));
            self.report.entries.push(entry);
        }
        Ok(())
    }

    /// Returns when every job has ended. `ends` names the thread of each as it does.
    fn watch(
        &mut self,
        tasks: &[Task],
        gauges: &[Gauge],
        monitors: &mut [Monitor],
        ends: &Receiver<usize>,
    ) {
        let (start, mut progress) = (self.clock.now(), Progress::default());
        let mut progress_due = start + PROGRESS_EVERY;
        loop {
            let now = self.clock.now().max(start);
            if now >= progress_due {
                progress_due = now + PROGRESS_EVERY;
                progress.update(start, now, tasks, gauges);
                self.ended |= (self.watchers.progress)(&progress).is_break();
            }
            if self.ended {
                gauges.iter().for_each(Gauge::ask_to_stop);
            }
            let samples = monitors.iter_mut().map(|monitor| monitor.sample(now));
            let due = samples.fold(progress_due, Nanos::min);
            let due = due.min(self.show_status(now, tasks, gauges, monitors));
            match ends.recv_timeout(Duration::from_nanos(due.saturating_sub(self.clock.now()))) {
                Ok(thread) => self.job_ended(&tasks[thread], tasks, gauges),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn job_ended(&mut self, task: &Task, tasks: &[Task], gauges: &[Gauge]) {
        let (job, gauge) = (task.job, &gauges[task.thread]);
        for (&target, extent) in task.targets.iter().zip(&task.extents) {
            if let Some(verifier) = &self.verifiers[target]
                && job.changes_data()
                && !(job.verify && verifier.has_one_pattern)
            {
                verifier.forget(&extent.range);
            }
        }
        self.ended |= job.exit_all_on_error && lock(&gauge.outcome).error.is_some();
        let scope = job.exit_all.then_some(job.exit_scope);
        self.ended |= scope == Some(ExitScope::All);
        for (other, gauge) in tasks.iter().zip(gauges) {
            let is_in_scope = match scope {
                Some(ExitScope::Group) => other.group == task.group,
                Some(ExitScope::Running) => other.job.wait_for.is_none() || gauge.is_running(),
                _ => self.ended,
            };
            if is_in_scope {
                gauge.ask_to_stop();
            }
        }
        // This comes last, because it releases the jobs that wait for this one.
        gauge.finished.store(true, Ordering::Release);
    }

    /// Passes on the report so far, if that is due. Returns when it next will be.
    fn show_status(
        &mut self,
        now: Nanos,
        tasks: &[Task],
        gauges: &[Gauge],
        monitors: &[Monitor],
    ) -> Nanos {
        let Some((interval, _)) = self.watchers.status else { return Nanos::MAX };
        if now < self.last_status + interval {
            return self.last_status + interval;
        }
        self.last_status = now - (now - self.last_status) % interval;
        let running = || gauges.iter().filter(|gauge| gauge.is_running());
        running().for_each(|gauge| gauge.outcome_wanted.store(true, Ordering::Relaxed));
        while running().any(|gauge| gauge.outcome_wanted.load(Ordering::Acquire))
            && self.clock.now() < now + OUTCOME_WAIT
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        monitors.iter().for_each(Monitor::publish);
        let mut report = self.report.clone();
        for (task, gauge) in tasks.iter().zip(gauges) {
            report.entries.push(self.entry(task, lock(&gauge.outcome).clone()));
        }
        if let Some((_, show)) = &mut self.watchers.status {
            show(&report);
        }
        self.last_status + interval
    }

    fn entry(&self, task: &Task, outcome: Outcome) -> Entry {
        let mut drive = self.targets[task.targets[0]].name.clone();
        if task.targets.len() > 1 {
            drive += &format!(" and {} more", task.targets.len() - 1);
        }
        Entry { job: task.job.clone(), group: task.group, copies: 1, drive, outcome }
    }
}
