//! Runs the operator's program on each event, in order.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::api::{Call, Event};
use crate::cli::check::hook_mistake;
use crate::cli::control::Control;
use crate::cli::show::word;
use crate::threads;
use crate::troubles::{self, Resource};

const TIME_LIMIT: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(5);

/// `program` is asked for each event, as a reload may change it.
pub fn start(
    program: impl Fn() -> Option<PathBuf> + Send + 'static,
    control: impl Control,
) -> io::Result<()> {
    threads::spawn("hook", move || {
        if let Some(why) = program().as_deref().and_then(hook_mistake) {
            tracing::warn!("event_hook: {why}");
        }
        let mut after = 0;
        while let Ok(events) = control.ask::<Vec<Event>>(Call::Events { after }) {
            for event in events {
                let Some(program) = program() else {
                    after = event.sequence;
                    continue;
                };
                if event.sequence > after + 1 {
                    let missed = event.sequence - after - 1;
                    tracing::warn!(missed, "the event hook is too slow, and has missed events");
                }
                deliver(&program, &event);
                after = event.sequence;
            }
            thread::sleep(Duration::from_millis(250));
        }
    })
}

/// A hook that ends with an error has had its event. One that hangs or cannot start is a trouble.
fn deliver(program: &Path, event: &Event) {
    let run = || run(program, event, TIME_LIMIT);
    let hook = program.display();
    match troubles::watch(Resource::Hook, PATIENCE, "it does not end, so events wait", run) {
        Ok(status) => {
            troubles::clear(Resource::Hook);
            if !status.success() {
                tracing::warn!(%hook, error = %status, "the event hook failed");
            }
        }
        Err(error) => {
            troubles::report(Resource::Hook, format!("{hook} failed on the last event: {error}"));
            tracing::warn!(%hook, %error, "the event hook failed");
        }
    }
}

/// No shell sees the event: it goes in the environment, and as JSON on standard input.
fn run(program: &Path, event: &Event, limit: Duration) -> io::Result<ExitStatus> {
    let mut child = Command::new(program)
        .env("BALLAST_EVENT_KIND", &event.kind)
        .env("BALLAST_EVENT_SEVERITY", word(&event.severity))
        .env("BALLAST_EVENT_SUBJECT", &event.subject)
        .env("BALLAST_EVENT_MESSAGE", &event.message)
        .stdin(Stdio::piped())
        .stdout(io::stderr())
        .process_group(0)
        .spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // A hook need not read it.
        let _ = input.write_all(format!("{}\n", serde_json::json!(event)).as_bytes());
    }
    let started = Instant::now();
    while started.elapsed() < limit {
        match child.try_wait()? {
            Some(status) => return Ok(status),
            None => thread::sleep(Duration::from_millis(5)),
        }
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    child.wait()?;
    Err(io::Error::other(format!("it was killed after {limit:?}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Severity;

    #[test]
    fn a_hook_that_never_ends_is_killed() {
        // As the hook, `sh` runs its input, and this message makes a command of that.
        let event = Event {
            sequence: 1,
            unix_ms: 0,
            severity: Severity::Info,
            kind: "test".into(),
            subject: "test".into(),
            message: "$(sleep 600)".into(),
        };
        let error = run(Path::new("sh"), &event, Duration::from_millis(100)).unwrap_err();
        assert!(error.to_string().contains("killed"), "{error}");
    }
}
