//! A drive whose timing a test describes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use ballast::time::{MICROSECOND, SECOND, Span, Time};
use drivers::{Command, Completion, IoError, Queue};

pub const NEVER: Span = Span::MAX;

/// Given a command, the time, and how many commands the drive has: when it ends, and how.
type Service = Box<dyn FnMut(&Command, Time, u64) -> (Time, Result<(), IoError>) + Send>;

pub struct State {
    service: Service,
    pub in_flight: u64,
    pub most_in_flight: u64,
    pub aborts: u64,
    pub resets: u64,
    /// Commands that the driver has sent again, and has yet to tell of.
    pub retries: u32,
}

#[derive(Clone)]
pub struct Model(Arc<Mutex<State>>);

impl Model {
    pub fn healthy(seed: u64) -> Self {
        let service: Service = Box::new(|_, now, _| (now, Ok(())));
        let state =
            State { service, in_flight: 0, most_in_flight: 0, aborts: 0, resets: 0, retries: 0 };
        let model = Self(Arc::new(Mutex::new(state)));
        model.flash(seed);
        model
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn serve(
        &self,
        service: impl FnMut(&Command, Time, u64) -> (Time, Result<(), IoError>) + Send + 'static,
    ) {
        self.state().service = Box::new(service);
    }

    /// Every command succeeds, after the time that `latency` gives.
    pub fn latency(&self, mut latency: impl FnMut(&Command, Time) -> Span + Send + 'static) {
        self.serve(move |command, now, _| (now.saturating_add(latency(command, now)), Ok(())));
    }

    pub fn delay(&self, delay: Span) {
        self.latency(move |_, _| delay);
    }

    /// 60 to 100 µs at any depth, and one command in 5,000 takes up to 3 ms.
    pub fn flash(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        self.latency(move |_, _| {
            let most = if random.u32(..5000) == 0 { 3000 } else { 100 };
            random.u64(60..=most) * MICROSECOND
        });
    }

    /// One command at a time, in order.
    pub fn fifo(&self, bytes_per_second: u64) {
        let mut free = Time::ZERO;
        self.latency(move |command, now| {
            free = now.max(free) + u64::from(command.len) * SECOND / bytes_per_second;
            free - now
        });
    }

    pub fn open(&self) -> Box<dyn Queue> {
        let resets = self.state().resets;
        Box::new(ModelQueue { model: self.clone(), resets, serial: 0, held: BTreeMap::new() })
    }
}

struct ModelQueue {
    model: Model,
    resets: u64,
    serial: u64,
    held: BTreeMap<(Time, u64), Completion>,
}

impl Queue for ModelQueue {
    fn depth(&self) -> usize {
        1024
    }

    fn submit(&mut self, command: Command, now: drivers::Nanos) {
        let state = &mut *self.model.state();
        state.in_flight += 1;
        state.most_in_flight = state.most_in_flight.max(state.in_flight);
        let (due, result) = (state.service)(&command, Time(now), state.in_flight);
        self.serial += 1;
        self.held.insert((due, self.serial), command.complete(result));
    }

    fn kick(&mut self) {}

    fn poll(&mut self, now: drivers::Nanos, done: &mut Vec<Completion>) {
        let mut state = self.model.state();
        let dead = state.resets != self.resets;
        while let Some(first) =
            self.held.first_entry().filter(|held| dead || held.key().0 <= Time(now))
        {
            let completion = first.remove();
            let result = if dead { Err(IoError::Gone) } else { completion.result };
            done.push(Completion { result, ..completion });
            state.in_flight -= 1;
        }
    }

    fn take_retries(&mut self) -> u32 {
        std::mem::take(&mut self.model.state().retries)
    }

    fn abort(&mut self, _: u64) {
        self.model.state().aborts += 1;
    }
}
