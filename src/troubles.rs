//! What this process needs of its machine and is not getting, for `ballast status` to name.
//!
//! Threads, descriptors and standard error belong to the process as a whole, so this list does too.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::api::Trouble;

/// How long a shortage stays in the list after it was last met.
const SHORTAGE_SHOWN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    StateDir,
    Socket,
    Threads,
    Descriptors,
    Log,
    Hook,
}

impl Resource {
    pub fn subject(self) -> &'static str {
        match self {
            Self::StateDir => "state_dir",
            Self::Socket => "control socket",
            Self::Threads => "threads",
            Self::Descriptors => "open files",
            Self::Log => "log",
            Self::Hook => "event_hook",
        }
    }

    fn next_step(self) -> &'static str {
        match self {
            Self::StateDir | Self::Socket => {
                "free space on the file system of state_dir, or repair it, and keep node.json"
            }
            Self::Threads => "raise the limit on tasks (TasksMax, ulimit -u), or free some memory",
            Self::Descriptors => "raise the limit on open files (LimitNOFILE, ulimit -n)",
            Self::Log => "see to the program or the file system that takes standard error",
            Self::Hook => "repair that program, which must end within seconds",
        }
    }

    pub fn trouble(self, reason: String) -> Trouble {
        Trouble { subject: self.subject().into(), reason, next_step: self.next_step().into() }
    }
}

struct List {
    /// Each reason, and when it lapses if it does so by itself.
    reported: BTreeMap<Resource, (String, Option<Instant>)>,
    /// The calls that are running, and when each becomes a trouble.
    watched: BTreeMap<Resource, (&'static str, Instant)>,
}

fn list() -> MutexGuard<'static, List> {
    static LIST: Mutex<List> =
        Mutex::new(List { reported: BTreeMap::new(), watched: BTreeMap::new() });
    LIST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The trouble stands until [`clear`].
pub fn report(resource: Resource, reason: String) {
    list().reported.insert(resource, (reason, None));
}

/// For a trouble whose end nobody sees.
pub fn report_shortage(resource: Resource, reason: String) {
    list().reported.insert(resource, (reason, Some(Instant::now() + SHORTAGE_SHOWN)));
}

pub fn clear(resource: Resource) {
    list().reported.remove(&resource);
}

/// Runs `call`, which is a trouble for as long as it outlasts `patience`. Only one call of a
/// resource may be watched at a time.
pub fn watch<T>(
    resource: Resource,
    patience: Duration,
    reason: &'static str,
    call: impl FnOnce() -> T,
) -> T {
    list().watched.insert(resource, (reason, Instant::now() + patience));
    let result = call();
    list().watched.remove(&resource);
    result
}

/// At most one for each resource.
pub fn current() -> Vec<Trouble> {
    let (list, now) = (list(), Instant::now());
    let reported = (list.reported.iter())
        .filter(|(_, (_, lapses))| lapses.is_none_or(|lapses| now < lapses))
        .map(|(resource, (reason, _))| (*resource, reason.as_str()));
    let overdue = (list.watched.iter())
        .filter(|(_, (_, due))| now >= *due)
        .map(|(resource, (reason, _))| (*resource, *reason));
    let reasons: BTreeMap<_, _> = reported.chain(overdue).collect();
    reasons.into_iter().map(|(resource, reason)| resource.trouble(reason.into())).collect()
}
