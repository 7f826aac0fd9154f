//! What a queue does when the drive fails a command: try another way, try again, or give up.
//!
//! A command may be cut into several NVMe commands. They make up one *attempt*, and if one of them
//! is to be tried again, all are, once all have ended. Every command can be repeated safely.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::identity::Doubt;
use super::offers::{Findings, Offers, Zeroing};
use crate::nvme::{Cqe, Sqe, Status, feature, identify};
use crate::{Completion, IoError, Op};

/// The least wait before each retry, in milliseconds. Linux also retries five times.
const WAITS: [u16; 5] = [0, 1, 4, 16, 64];
/// The most that a drive can ask for, in milliseconds. The five together stay well within the time
/// after which the health monitor aborts a command.
const LONGEST_WAIT: u16 = 1000;

/// Older versions of Linux's target answer this to an optional command that their drive lacks. The
/// specification now gives it to a command that is too large.
const NOT_SUPPORTED: Status = Status(0x183);

/// The command, and its data, that lets a controller ask for its retry delays, if it has any.
pub(crate) fn retry_delays_request(controller: &identify::Controller) -> Option<(Sqe, [u8; 512])> {
    let enabled = std::array::from_fn(|at| u8::from(at == 0));
    (controller.crdt[0] != 0).then(|| (Sqe::set_feature(feature::HOST_BEHAVIOR, 0), enabled))
}

/// How a command is being tried, and how that has gone so far.
pub(crate) struct Attempt {
    pub zeroing: Zeroing,
    retries: u8,
    verdict: Verdict,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Success,
    /// The drive refused this way of zeroing, and there is another.
    FallBack,
    /// After so many milliseconds.
    Retry(u16),
    Failure(IoError),
}

impl Attempt {
    /// The first failure stands.
    pub fn fail(&mut self, error: IoError) {
        if !matches!(self.verdict, Verdict::Failure(_)) {
            self.verdict = Verdict::Failure(error);
        }
    }

    /// The caller wants the command to end, so it is not tried again.
    pub fn forgo_retries(&mut self) {
        self.retries = WAITS.len() as u8;
        if matches!(self.verdict, Verdict::Retry(_)) {
            self.fail(IoError::Aborted);
        }
    }
}

/// One queue's handling of failures. It names commands by their keys in the queue's table.
pub(crate) struct Recovery {
    offers: Offers,
    findings: Arc<Findings>,
    doubt: Arc<Doubt>,
    /// Whether the drive is behind a target, and whether its failures are final.
    remote: bool,
    final_failures: bool,
    /// Commands between two attempts, and when the next is due.
    waiting: Vec<(u16, Instant)>,
    /// Completions that are not reported while the namespace is in doubt.
    withheld: Vec<Completion>,
    retries: u32,
}

impl Recovery {
    pub fn new(offers: Offers, findings: Arc<Findings>, doubt: Arc<Doubt>, depth: usize) -> Self {
        let (waiting, withheld) = (Vec::with_capacity(depth), Vec::with_capacity(depth));
        Self {
            offers,
            findings,
            doubt,
            remote: false,
            final_failures: false,
            waiting,
            withheld,
            retries: 0,
        }
    }

    /// For a remote drive. Nothing is retried on one that a cluster member exports, because that
    /// member has done its own retries, and fails commands on purpose once the export has ended.
    pub fn remote(self, exported: bool) -> Self {
        Self { remote: true, final_failures: exported, ..self }
    }

    #[inline]
    pub fn first_attempt(&self, op: Op) -> Attempt {
        let zeroing =
            if op == Op::Zero { self.findings.zeroing(&self.offers) } else { Zeroing::Written };
        Attempt { zeroing, retries: 0, verdict: Verdict::Success }
    }

    pub fn deallocates(&self) -> bool {
        self.findings.deallocates(&self.offers)
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        !self.doubt.is_raised()
    }

    /// Takes the failure of one NVMe command, which is the `whole` of its attempt or a part of it.
    #[cold]
    pub fn part_failed(&self, attempt: &mut Attempt, op: Op, cqe: &Cqe, whole: bool) {
        let status = cqe.status();
        if matches!(status, Status::INVALID_OPCODE | Status::INVALID_FIELD | NOT_SUPPORTED)
            && self.findings.rule_out(op, attempt.zeroing, status)
        {
            // A discard is only a hint, so it needs no other way.
            if op == Op::Zero && attempt.verdict == Verdict::Success {
                attempt.verdict = Verdict::FallBack;
            }
            return;
        }
        let error = match status.io_result() {
            // That is how Linux's target reports a medium error of its drive.
            _ if self.remote && status == Status::ACCESS_DENIED => IoError::Media,
            // Busy promises that nothing was done, which may not be true of the other parts.
            Err(IoError::Busy) if !whole => IoError::Failed,
            result => result.err().unwrap_or(IoError::Failed),
        };
        // Linux's target gives the second for a namespace that is disabled, as it is before a swap.
        let vanished = matches!(status, Status::INVALID_NAMESPACE | Status::INTERNAL_PATH_ERROR);
        if vanished && !self.final_failures {
            self.doubt.raise();
        }
        // A bad block is better read from another drive, and there is no other path to try.
        let hopeless = (op, error) == (Op::Read, IoError::Media)
            || matches!(status, Status::ANA_INACCESSIBLE | Status::ANA_PERSISTENT_LOSS)
            || (cqe.status_phase & Status::DO_NOT_RETRY != 0 && !vanished)
            || self.final_failures;
        match (WAITS.get(usize::from(attempt.retries)).filter(|_| !hopeless), attempt.verdict) {
            (None, _) => {
                self.findings.record_failure(op, status);
                attempt.fail(error);
            }
            (Some(_), Verdict::Failure(_)) => {}
            (Some(&least), _) => attempt.verdict = Verdict::Retry(self.wait_asked(cqe).max(least)),
        }
    }

    /// In milliseconds. The completion chooses one of the controller's three delays, or none.
    fn wait_asked(&self, cqe: &Cqe) -> u16 {
        let choice = usize::from(cqe.status_phase / Status::RETRY_AFTER_FIRST_DELAY % 4);
        let tenths = choice.checked_sub(1).map_or(0, |index| self.offers.retry_delays[index]);
        tenths.saturating_mul(100).min(LONGEST_WAIT)
    }

    /// Ends an attempt whose parts have all ended. Returns the command's result, or else keeps its
    /// key for [`Self::next_due`].
    #[inline]
    pub fn conclude(
        &mut self,
        key: u16,
        op: Op,
        attempt: &mut Attempt,
    ) -> Option<Result<(), IoError>> {
        match attempt.verdict {
            Verdict::Success => return Some(Ok(())),
            Verdict::Failure(error) => return Some(Err(error)),
            Verdict::FallBack | Verdict::Retry(_) => self.postpone(key, op, attempt),
        }
        None
    }

    #[cold]
    fn postpone(&mut self, key: u16, op: Op, attempt: &mut Attempt) {
        let (mut due, mut retries) = (Instant::now(), attempt.retries);
        if let Verdict::Retry(wait) = attempt.verdict {
            due += Duration::from_millis(wait.into());
            retries += 1;
            self.retries = self.retries.saturating_add(1);
        }
        *attempt = Attempt { retries, ..self.first_attempt(op) };
        self.waiting.push((key, due));
    }

    /// A command whose next attempt is to start now.
    #[inline]
    pub fn next_due(&mut self) -> Option<u16> {
        if self.waiting.is_empty() {
            return None;
        }
        let now = Instant::now();
        let at = self.waiting.iter().position(|&(_, due)| due <= now)?;
        Some(self.waiting.swap_remove(at).0)
    }

    /// Gives up the next attempt of one `chosen` command.
    pub fn cancel(&mut self, chosen: impl Fn(u16) -> bool) -> Option<u16> {
        let at = self.waiting.iter().position(|&(key, _)| chosen(key))?;
        Some(self.waiting.swap_remove(at).0)
    }

    /// Whether the queue has work to come that the drive will not signal.
    pub fn needs_polling(&self) -> bool {
        !self.waiting.is_empty() || !self.withheld.is_empty() || self.doubt.is_raised()
    }

    /// Ends each poll, whose completions start at `first`. While the namespace is in doubt they may
    /// have come from another, so they wait for the check. If the session is `over` by then, they
    /// fail.
    #[inline]
    pub fn screen(&mut self, done: &mut Vec<Completion>, first: usize, over: bool) {
        if self.doubt.is_raised() || !self.withheld.is_empty() {
            self.screen_in_doubt(done, first, over);
        }
    }

    #[cold]
    fn screen_in_doubt(&mut self, done: &mut Vec<Completion>, first: usize, over: bool) {
        self.withheld.extend(done.drain(first..));
        if !self.doubt.is_raised() {
            done.append(&mut self.withheld);
        } else if over {
            let result = Err(IoError::Gone);
            done.extend(self.withheld.drain(..).map(|ended| Completion { result, ..ended }));
        }
    }

    pub fn take_retries(&mut self) -> u32 {
        std::mem::take(&mut self.retries)
    }
}
