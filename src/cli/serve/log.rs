//! Logs to standard error as logfmt or JSON. Each call site has a budget, and a thread of its own
//! does the writing, so neither a flood nor a blocked pipe holds up a poller or the control core.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Level, Metadata, callsite};

use crate::threads;
use crate::troubles::{self, Resource};

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 100;
const PATIENCE: Duration = Duration::from_secs(2);

enum Message {
    Line(String),
    /// Dropped, and so answered, when all before it is written.
    Flush(#[expect(dead_code)] mpsc::Sender<()>),
}

/// Gives the last lines a moment to be written when it is dropped.
pub struct Flusher(SyncSender<Message>);

impl Drop for Flusher {
    fn drop(&mut self) {
        let (written, wait) = mpsc::channel();
        let _ = self.0.try_send(Message::Flush(written));
        let _ = wait.recv_timeout(Duration::from_secs(2));
    }
}

pub fn start(level: Level, json: bool) -> io::Result<Flusher> {
    let (lines, queue) = mpsc::sync_channel(1024);
    threads::spawn("log", move || {
        for message in queue {
            if let Message::Line(line) = message {
                write_line(&line);
            }
        }
    })?;
    let logger = Logger { level, json, lines: lines.clone(), budgets: Mutex::default() };
    tracing::subscriber::set_global_default(logger).map_err(io::Error::other)?;
    Ok(Flusher(lines))
}

fn write_line(line: &str) {
    let write = || io::stderr().write_all(line.as_bytes());
    match troubles::watch(Resource::Log, PATIENCE, "nothing reads it, so lines are lost", write) {
        Ok(()) => troubles::clear(Resource::Log),
        Err(error) => troubles::report(Resource::Log, format!("cannot be written: {error}")),
    }
}

/// The formatter takes only the years 1970 to 9999, and the clock may be set to any.
fn timestamp(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

struct Logger {
    level: Level,
    json: bool,
    lines: SyncSender<Message>,
    budgets: Mutex<HashMap<callsite::Identifier, Budget>>,
}

struct Budget {
    since: Instant,
    spent: u32,
    suppressed: u64,
}

impl Budget {
    fn new(now: Instant) -> Self {
        Self { since: now, spent: 0, suppressed: 0 }
    }

    /// If a line may go out, how many were held back since the last.
    fn spend(&mut self, now: Instant) -> Option<u64> {
        if now - self.since >= WINDOW {
            (self.since, self.spent) = (now, 0);
        }
        if self.spent == LINES_PER_WINDOW {
            self.suppressed += 1;
            return None;
        }
        self.spent += 1;
        Some(std::mem::take(&mut self.suppressed))
    }
}

struct Fields(Vec<(&'static str, Value)>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.push((field.name(), value.into()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.0.push((field.name(), value.into()));
    }
}

impl Fields {
    fn logfmt(&self) -> String {
        let bare = |c: char| c.is_ascii_graphic() && !"\"=\\".contains(c);
        let pair = |(key, value): &(&str, Value)| match value.as_str() {
            Some(text) if !text.is_empty() && text.chars().all(bare) => format!("{key}={text}"),
            _ => format!("{key}={value}"),
        };
        self.0.iter().map(pair).collect::<Vec<_>>().join(" ")
    }
}

impl tracing::Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.level
    }

    fn event(&self, event: &tracing::Event<'_>) {
        let (site, now) = (event.metadata(), Instant::now());
        let mut budgets = self.budgets.lock().unwrap_or_else(PoisonError::into_inner);
        let budget = budgets.entry(site.callsite()).or_insert_with(|| Budget::new(now));
        let Some(suppressed) = budget.spend(now) else { return };
        let time = timestamp(SystemTime::now());
        let level = site.level().as_str().to_lowercase();
        let mut fields = Fields(vec![("time", time.into()), ("level", level.into())]);
        event.record(&mut fields);
        if suppressed > 0 {
            fields.0.push(("suppressed", json!(suppressed)));
        }
        let line = if self.json { Value::from_iter(fields.0).to_string() } else { fields.logfmt() };
        if self.lines.try_send(Message::Line(line + "\n")).is_err() {
            budget.suppressed += 1 + suppressed;
        }
    }

    // Spans are never enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_then_counted() {
        let start = Instant::now();
        let mut budget = Budget::new(start);
        assert_eq!((0..1000).filter_map(|_| budget.spend(start)).count(), 100);
        assert_eq!(budget.spend(start + WINDOW), Some(900));
        assert_eq!(budget.spend(start + WINDOW), Some(0));
    }

    #[test]
    fn any_setting_of_the_clock_has_a_timestamp() {
        let far = Duration::from_secs(1 << 40);
        assert!(timestamp(SystemTime::UNIX_EPOCH - far).starts_with("1970"));
        assert!(timestamp(SystemTime::UNIX_EPOCH + far).starts_with("9999"));
    }

    #[test]
    fn odd_text_stays_one_value_on_one_line() {
        let fields = Fields(vec![("a", json!("d1")), ("b", json!("x\nlevel=\"error\""))]);
        assert_eq!(fields.logfmt(), r#"a=d1 b="x\nlevel=\"error\"""#);
    }
}
