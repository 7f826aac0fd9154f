//! Threads for work that may block. Each piece gets one to itself, so what hangs holds up nothing
//! else; callers bound the count, as none starts a call before its last of that kind has ended.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::spawn::{SpawnError, spawn_vital};
use crate::troubles::{self, Resource};

/// So many never end, and do the work in turn when no more threads can be started.
const KEPT: usize = 4;
const IDLE_LIMIT: Duration = Duration::from_secs(10);

struct Workers {
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
    started: usize,
    idle: usize,
}

static ARRIVAL: Condvar = Condvar::new();

fn workers() -> MutexGuard<'static, Workers> {
    static WORKERS: Mutex<Workers> =
        Mutex::new(Workers { queue: VecDeque::new(), started: 0, idle: 0 });
    WORKERS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Workers {
    fn start_one(&mut self) -> Result<(), SpawnError> {
        spawn_vital("blocking", work_until_idle)?;
        self.started += 1;
        self.idle += 1;
        Ok(())
    }
}

/// Starts the workers that never end. They run on the caller's cores.
pub fn start_workers() -> Result<(), SpawnError> {
    let mut workers = workers();
    (workers.started..KEPT).try_for_each(|_| workers.start_one())
}

/// If no thread is free and none can be started, `work` waits for the next that comes free.
pub fn offload(work: impl FnOnce() + Send + 'static) {
    let mut workers = workers();
    workers.queue.push_back(Box::new(work));
    if let Err(error) = (workers.idle..workers.queue.len()).try_for_each(|_| workers.start_one()) {
        troubles::report_shortage(Resource::Threads, error.to_string());
    }
    drop(workers);
    ARRIVAL.notify_one();
}

fn work_until_idle() {
    let mut state = workers();
    loop {
        let waited = ARRIVAL.wait_timeout_while(state, IDLE_LIMIT, |state| state.queue.is_empty());
        state = waited.unwrap_or_else(PoisonError::into_inner).0;
        if let Some(work) = state.queue.pop_front() {
            state.idle -= 1;
            drop(state);
            work();
            state = workers();
            state.idle += 1;
        } else if state.started > KEPT {
            state.started -= 1;
            state.idle -= 1;
            return;
        }
    }
}
