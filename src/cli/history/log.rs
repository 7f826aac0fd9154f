//! The history in memory. A thread of its own saves it, so a broken `state_dir` stops no command.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::json;

use super::entries;
use super::file::{self, KEPT, Writer};
use crate::api::{Call, Caller, Change, ErrorKind, Event};
use crate::cli::control::Control;
use crate::threads;

/// How long a command's answer waits for its entry to be durable.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often events are fetched, and a save that has failed is tried again.
const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Log {
    kept: Vec<Change>,
    /// These two count changes since the start: all, and those that a save has been tried for.
    added: usize,
    tried: usize,
}

impl Log {
    fn trim(&mut self) {
        self.kept.drain(..self.kept.len().saturating_sub(KEPT));
    }
}

#[derive(Clone, Default)]
pub struct History(Arc<(Mutex<Log>, Condvar)>);

impl History {
    fn log(&self) -> MutexGuard<'_, Log> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while(&self, limit: Duration, waits: impl FnMut(&mut Log) -> bool) {
        drop(self.0.1.wait_timeout_while(self.log(), limit, waits));
    }

    /// Gives the change's number.
    fn add(&self, change: Change) -> usize {
        let mut log = self.log();
        log.kept.push(change);
        log.trim();
        log.added += 1;
        self.0.1.notify_all();
        log.added
    }

    /// A way to `control` that enters each change as made `by` that caller, and answers `History`.
    pub fn recording<C: Control>(&self, control: C, by: Option<Caller>) -> impl Control + use<C> {
        let history = self.clone();
        move |call: Call| {
            if matches!(call, Call::History {}) {
                return Ok(json!(history.log().kept));
            } else if call.only_reads() {
                return control(call);
            }
            let (request, answer) = (json!(call), control(call));
            let message = match &answer {
                Ok(answer) => answer["message"].as_str().unwrap_or_default(),
                Err(error) if error.kind == ErrorKind::Failed => &error.message,
                Err(_) => return answer,
            };
            let change = entries::of_call(request, by.clone(), message, answer.is_err());
            let number = history.add(change);
            history.wait_while(PATIENCE, |log| log.tried < number);
            answer
        }
    }

    /// Takes up the file, which the appliance must have locked `state_dir` for.
    pub fn start(&self, state_dir: &Path, control: impl Control) -> io::Result<()> {
        let (history, state_dir) = (self.clone(), state_dir.to_owned());
        let (loaded, is_loaded) = std::sync::mpsc::channel();
        let seen = self.add_events(&control, 0, true);
        threads::spawn("history", move || {
            history.load(&state_dir);
            let _ = loaded.send(());
            history.keep_saving(state_dir, &control, seen);
        })?;
        let _ = is_loaded.recv_timeout(PATIENCE);
        Ok(())
    }

    /// Nothing is saved before this has worked, as that would replace what could not be read.
    fn load(&self, state_dir: &Path) {
        for attempt in 0u64.. {
            match file::read(state_dir) {
                Ok(earlier) => {
                    let mut log = self.log();
                    log.kept.splice(..0, earlier);
                    return log.trim();
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => return,
                Err(error) if attempt == 0 => {
                    tracing::warn!(%error, "cannot read the history, so it is kept in memory");
                }
                Err(_) => {}
            }
            std::thread::sleep(PERIOD);
        }
    }

    /// Gives the sequence number of the last event.
    fn add_events(&self, control: &impl Control, after: u64, at_start: bool) -> u64 {
        let events: Vec<Event> = control.ask(Call::Events { after }).unwrap_or_default();
        for change in events.iter().filter_map(|event| entries::of_event(event, at_start)) {
            self.add(change);
        }
        events.last().map_or(after, |event| event.sequence)
    }

    fn keep_saving(&self, state_dir: PathBuf, control: &impl Control, mut seen: u64) {
        let (mut writer, mut has_failed) = (Writer::new(state_dir), false);
        loop {
            self.wait_while(PERIOD, |log| log.tried == log.added);
            seen = self.add_events(control, seen, false);
            let log = self.log();
            if log.tried == log.added && !has_failed {
                continue;
            }
            let (kept, added, new) = (log.kept.clone(), log.added, log.added - log.tried);
            drop(log);
            let saved = writer.save(&kept, new);
            if let Some(error) = saved.as_ref().err().filter(|_| !has_failed) {
                tracing::warn!(%error, "cannot save the history, so it is kept in memory");
            }
            has_failed = saved.is_err();
            self.log().tried = added;
            self.0.1.notify_all();
        }
    }
}
