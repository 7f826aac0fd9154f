//! A model of a remote drive that several appliances use, and that collapses under depth.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use ballast::time::{Span, Time};
use drivers::{Command, Completion, Nanos, Queue};

/// It serves one command at a time, in this long while it holds at most `KNEE`.
pub const SERVICE: Span = Span::micros(20);
const KNEE: u64 = 128;
/// What each command beyond the knee adds to the service of every command.
const THRASHING: Span = Span(250);
const ROUND_TRIP: Span = Span::micros(100);

#[derive(Default)]
struct State {
    /// Each command, with the index of its queue.
    waiting: VecDeque<(usize, Command)>,
    /// When the service of the first waiting command began.
    began: Time,
    /// By queue: what has been served, and when its answer arrives.
    answers: Vec<VecDeque<(Time, Command)>>,
}

impl State {
    fn serve_until(&mut self, now: Time) {
        loop {
            let excess = (self.waiting.len() as u64).saturating_sub(KNEE);
            let ends = self.began + SERVICE + excess * THRASHING;
            let Some((queue, command)) = self.waiting.pop_front_if(|_| ends <= now) else { return };
            self.answers[queue].push_back((ends + ROUND_TRIP, command));
            self.began = ends;
        }
    }
}

#[derive(Clone, Default)]
pub struct SharedDrive(Arc<Mutex<State>>);

impl SharedDrive {
    fn at<T>(&self, now: Time, act: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.serve_until(now);
        act(&mut state)
    }

    pub fn connect(&self) -> Box<dyn Queue> {
        let index = self.at(Time::ZERO, |state| {
            state.answers.push(VecDeque::new());
            state.answers.len() - 1
        });
        Box::new(Connection { drive: self.clone(), index })
    }
}

struct Connection {
    drive: SharedDrive,
    index: usize,
}

impl Queue for Connection {
    fn depth(&self) -> usize {
        1024
    }

    fn submit(&mut self, command: Command, now: Nanos) {
        self.drive.at(Time(now), |state| {
            if state.waiting.is_empty() {
                state.began = Time(now);
            }
            state.waiting.push_back((self.index, command));
        });
    }

    fn kick(&mut self) {}

    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        self.drive.at(Time(now), |state| {
            let answers = &mut state.answers[self.index];
            while let Some((_, command)) = answers.pop_front_if(|(at, _)| *at <= Time(now)) {
                done.push(command.complete(Ok(())));
            }
        });
    }
}
