//! The loops of the pinned threads: spin while there is work, and sleep in the kernel when not.

mod bell;
mod clock;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::Nanos;

pub use bell::Bell;
pub use clock::Clock;

use crate::stats::Counter;
use crate::target::Target;
use crate::units::{MICROSECOND, MILLISECOND, SECOND};
use crate::volume::Engine;

/// How long a poller spins after its last work. It covers a host's round trip at depth 1.
const SPIN: Nanos = 200 * MICROSECOND;
/// The same while a drive that cannot wake the poller has a command.
const SPIN_FOR_DRIVE: Nanos = 2 * MILLISECOND;
/// A longer pause between two turns is the poller's own, and no drive's fault.
pub const GAP: Nanos = 250 * MICROSECOND;

#[derive(Default)]
#[repr(align(128))]
pub struct PollerCounters {
    /// Nanoseconds in turns that did work.
    pub busy: Counter,
    pub sleeps: Counter,
    pub connections: Counter,
    /// When its latest turn or sleep was due to end. The watchdog reads it.
    pub due: Counter,
}

/// How long to sleep between looks at something that cannot wake the thread, after `waited`.
pub fn nap(waited: Nanos) -> Nanos {
    (waited / 32).clamp(50 * MICROSECOND, MILLISECOND)
}

pub fn pin(core: usize) {
    if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
        tracing::warn!("cannot pin a thread to core {core}; it runs wherever the kernel puts it");
    }
}

/// The stages of a stop, which the appliance goes through in order.
#[derive(Default)]
pub struct Stop {
    pub refuse_hosts: AtomicBool,
    pub exit: AtomicBool,
}

pub struct Poller {
    pub engine: Engine,
    pub target: Target,
    pub bell: Arc<Bell>,
    pub clock: Clock,
    pub counters: Arc<PollerCounters>,
    pub stop: Arc<Stop>,
    /// Set once the hosts are gone and their requests have ended.
    pub drained: Arc<AtomicBool>,
}

impl Poller {
    pub fn run(mut self) {
        let mut last_turn = self.clock.now();
        let (mut last_work, mut worked, mut refusing) = (last_turn, false, false);
        while !self.stop.exit.load(Ordering::Relaxed) {
            let now = self.clock.now().max(last_turn);
            if now - last_turn > GAP {
                self.engine.discount(now - last_turn);
            }
            if worked {
                self.counters.busy.add(now - last_turn);
                last_work = now;
            }
            last_turn = now;
            self.counters.due.set(now);
            self.counters.connections.set(self.target.connections() as u64);
            worked = self.turn(now);
            if self.stop.refuse_hosts.load(Ordering::Relaxed) {
                if !std::mem::replace(&mut refusing, true) {
                    self.target.shut_down();
                }
                self.drained
                    .store(self.target.is_idle() && self.engine.is_drained(), Ordering::Release);
            }
            if worked || now - last_work < SPIN {
                continue;
            }
            let unannounced = self.engine.must_poll()
                || self
                    .engine
                    .with_waits(|mut waits, _| Iterator::any(&mut waits, |fd| fd.is_none()));
            if unannounced && now - last_work < SPIN_FOR_DRIVE {
                continue;
            }
            self.bell.arm();
            worked = self.turn(now);
            if !worked && refusing == self.stop.refuse_hosts.load(Ordering::Relaxed) {
                let limit = if unannounced { nap(now - last_work) } else { SECOND };
                last_turn = self.sleep(now, limit);
            }
            self.bell.disarm();
        }
    }

    #[inline]
    fn turn(&mut self, now: Nanos) -> bool {
        self.engine.set_time(now);
        self.target.receive(&mut self.engine, now)
            | self.engine.turn(now)
            | self.target.respond(&mut self.engine, now)
    }

    /// Returns when the sleep ended or should have, so that oversleeping counts as a gap.
    fn sleep(&self, now: Nanos, limit: Nanos) -> Nanos {
        self.counters.sleeps.add(1);
        self.engine.with_waits(|waits, drive_deadline| {
            let deadline = [drive_deadline, self.target.next_deadline()]
                .into_iter()
                .flatten()
                .fold(now + limit, Nanos::min)
                .max(now);
            self.counters.due.set(deadline);
            self.bell.sleep(waits.flatten(), Some(self.target.wait_fd()), deadline - now);
            self.clock.now().clamp(now, deadline)
        })
    }
}
