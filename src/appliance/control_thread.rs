//! The thread of the control core, its watchdog over the pollers, and the way to call it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::error::StartError;
use crate::api::{Call, CallError, ErrorKind, Trouble};
use crate::cluster::{Reply, Request};
use crate::control::{Control, Setup};
use crate::poller::{self, Bell, Clock, GAP, PollerCounters};
use crate::threads;
use crate::time::{SECOND, Span, Time};
use crate::troubles::{self, Resource};

/// The stall tests are run this often while any poller has work.
const BUSY_TICK: Span = Span::millis(2);
/// A command this old is on a slow drive, and is looked for only once a tick.
const OVERDUE: Span = Span::millis(10);
/// A poller this far behind is reported, and this far behind ends the process.
const STUCK: Span = SECOND;
const STUCK_FOR_GOOD: Span = Span::secs(20);
/// How long each stage of a stop waits for a drive that hangs. What is left is recovered later.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce(&Control) + Send>;

#[derive(Clone)]
pub struct ControlHandle {
    /// `None` ends the thread.
    jobs: Sender<Option<Job>>,
    bell: Arc<Bell>,
}

impl ControlHandle {
    pub fn call(&self, call: Call) -> Result<Value, CallError> {
        let answer = self
            .ask(move |control, reply| control.call(call, move |answer| drop(reply.send(answer))));
        answer.unwrap_or_else(|| Err(ErrorKind::Unavailable.because("the appliance has stopped")))
    }

    pub fn event_hook(&self) -> Option<PathBuf> {
        self.ask(|control, reply| _ = reply.send(control.event_hook()))?
    }

    pub(super) fn answer(&self, from: String, request: Request) -> Option<Reply> {
        self.ask(|control, reply| {
            control.answer(from, request, move |answer| drop(reply.send(answer)))
        })
    }

    /// Runs `job` on the control core, and waits for its reply.
    pub(super) fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Control, Sender<T>) + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.jobs.send(Some(Box::new(move |control| job(control, reply)))).ok()?;
        self.bell.ring();
        answer.recv().ok()
    }
}

pub struct ControlThread {
    handle: ControlHandle,
    thread: JoinHandle<()>,
}

impl ControlThread {
    /// Returns when the control core is ready. The engines must be turning meanwhile.
    pub fn start(
        setup: Setup,
        bell: Arc<Bell>,
        clock: Clock,
        core: Option<usize>,
        meanwhile: impl FnOnce(ControlHandle) -> Result<(), StartError>,
    ) -> Result<Self, StartError> {
        let ((jobs, inbox), (ready, readiness)) = (mpsc::channel(), mpsc::channel());
        let handle = ControlHandle { jobs, bell: bell.clone() };
        let thread = threads::spawn_vital("control", move || {
            core.into_iter().for_each(poller::pin);
            let watchdog = Watchdog::new(setup.surroundings.pollers.clone());
            let workers = threads::start_workers().map_err(StartError::Thread);
            match workers.and_then(|()| Ok(Control::new(setup, clock.now())?)) {
                Ok(control) => run(control, &inbox, ready, watchdog, &bell, &clock),
                Err(error) => drop(ready.send(Err(error))),
            }
        })?;
        meanwhile(handle.clone())?;
        readiness.recv().unwrap_or(Err(StartError::ControlEnded))?;
        Ok(Self { handle, thread })
    }

    pub fn handle(&self) -> ControlHandle {
        self.handle.clone()
    }

    /// `stop_engines` runs once the volumes are flushed, as drives shut down after their queues.
    pub fn stop(self, stop_engines: impl FnOnce()) {
        self.handle.ask(|control, _: Sender<()>| control.begin_stop());
        wait_for(|| {
            self.handle.ask(|control, reply| _ = reply.send(control.is_stopped())) != Some(false)
        });
        stop_engines();
        let _ = self.handle.jobs.send(None);
        self.handle.bell.ring();
        wait_for(|| self.thread.is_finished());
    }
}

fn run(
    mut control: Control,
    inbox: &Receiver<Option<Job>>,
    ready: Sender<Result<(), StartError>>,
    mut watchdog: Watchdog,
    bell: &Bell,
    clock: &Clock,
) {
    let mut ready = Some(ready);
    let mut expected = clock.now();
    let mut announced = Announced::default();
    loop {
        bell.arm();
        let now = clock.now();
        let gap = now.saturating_sub(expected);
        if gap > GAP {
            control.discount(gap);
        }
        for job in inbox.try_iter() {
            let Some(job) = job else { return };
            job(&control);
        }
        let worked = control.turn(now);
        if let Some(readiness) = control.readiness().filter(|_| ready.is_some()) {
            let failed = readiness.is_err();
            if let Some(ready) = ready.take() {
                drop(ready.send(readiness.map_err(StartError::from)));
            }
            if failed {
                return;
            }
        }
        let pollers_busy = watchdog.look(&control, now, gap);
        announced.update(&control, now);
        expected = now;
        if worked {
            continue;
        }
        control.with_waits(|waits| {
            let waits: Vec<_> = waits.collect();
            let mut span = control.next_turn().saturating_sub(now);
            let waited = now.saturating_sub(control.last_command());
            if waits.iter().any(Option::is_none) && waited < OVERDUE {
                span = span.min(poller::nap(waited));
            } else if pollers_busy || !waits.is_empty() {
                span = span.min(BUSY_TICK);
            }
            bell.sleep(waits.into_iter().flatten(), None, span);
            expected = clock.now().min(now + span);
        });
    }
}

/// The troubles of the process that have had their event.
#[derive(Default)]
struct Announced {
    subjects: Vec<String>,
    next_look: Time,
}

impl Announced {
    fn update(&mut self, control: &Control, now: Time) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + SECOND;
        let before = std::mem::take(&mut self.subjects);
        for Trouble { subject, reason, next_step } in troubles::current() {
            // An event about a slow hook would run the hook, and so cause the next such event.
            if !before.contains(&subject) && subject != Resource::Hook.subject() {
                control.warn("machine-trouble", &subject, format!("{reason}; {next_step}"));
            }
            self.subjects.push(subject);
        }
    }
}

/// A stuck poller holds stripes that nobody else may touch, so the cure is a new process, which
/// recovers as after a crash.
struct Watchdog {
    pollers: Vec<(Arc<PollerCounters>, bool)>,
    busy: u64,
    /// When this core itself last came back from a long pause, as of a suspended process.
    resumed: Time,
}

impl Watchdog {
    fn new(pollers: Vec<Arc<PollerCounters>>) -> Self {
        Self {
            pollers: pollers.into_iter().map(|counters| (counters, false)).collect(),
            busy: 0,
            resumed: Time::ZERO,
        }
    }

    /// Returns whether the pollers have worked since the last look.
    fn look(&mut self, control: &Control, now: Time, own_gap: Span) -> bool {
        if own_gap > STUCK / 2 {
            self.resumed = now;
        }
        for (poller, (counters, reported)) in
            self.pollers.iter_mut().enumerate().filter(|(_, (counters, _))| counters.due.get() > 0)
        {
            let behind = now.saturating_sub(Time(counters.due.get()).max(self.resumed));
            if behind > STUCK_FOR_GOOD && !control.is_stopped() {
                tracing::error!(
                    "poller {poller} is stuck, so the process ends for its supervisor to restart it"
                );
                std::process::abort();
            } else if !std::mem::replace(reported, behind > STUCK) && behind > STUCK {
                control.warn(
                    "poller-stuck",
                    &format!("poller {poller}"),
                    "has not turned for a second; the process ends if that lasts for 20".into(),
                );
            }
        }
        let busy = self.pollers.iter().map(|(counters, _)| counters.busy.get()).sum();
        std::mem::replace(&mut self.busy, busy) != busy || self.pollers.is_empty()
    }
}

/// Waits for one stage of a stop, but not for ever.
pub fn wait_for(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + STOP_PATIENCE;
    while !condition() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}
