//! What the appliance decided and why, for the log and for `ballast events`.

use super::context::Context;
use crate::api::{Event, Severity};
use crate::time::{MILLISECOND, WallTime};

const EVENTS_KEPT: usize = 2048;

impl Context {
    pub fn info(&self, kind: &str, subject: &str, message: String) {
        tracing::info!(kind, subject, "{message}");
        self.note_event(Severity::Info, kind, subject, message);
    }

    pub fn warn(&self, kind: &str, subject: &str, message: String) {
        tracing::warn!(kind, subject, "{message}");
        let grave = matches!(kind, "volume-offline" | "data-lost" | "records-failed");
        self.note_event(
            if grave { Severity::Error } else { Severity::Warning },
            kind,
            subject,
            message,
        );
    }

    pub fn events_after(&self, sequence: u64) -> Vec<Event> {
        let events = self.events.borrow();
        events
            .range(events.partition_point(|event| event.sequence <= sequence)..)
            .cloned()
            .collect()
    }

    fn note_event(&self, severity: Severity, kind: &str, subject: &str, message: String) {
        let mut events = self.events.borrow_mut();
        let sequence = events.back().map_or(1, |last| last.sequence + 1);
        if events.len() == EVENTS_KEPT {
            events.pop_front();
        }
        let unix_ms = (self.wall_clock() - WallTime::ZERO) / MILLISECOND;
        events.push_back(Event {
            sequence,
            unix_ms,
            severity,
            kind: kind.into(),
            subject: subject.into(),
            message,
        });
    }
}
