//! Divides a drive's bytes between hosts and rebuild.
//!
//! The two may run on different pollers, so while rebuild is active each gate looks at the other
//! gates' counters now and then, and keeps its own copy of the drive-wide balance. A class that is
//! within its share always goes. One that is ahead goes only where it is not in the other's way.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::Class;
use super::link::{Counters, Order, Traffic};
use crate::time::{SECOND, Span, Time};

pub const LOOK_EVERY: Span = Span::micros(50);
/// A class that has been absent for this long has no claim.
const ABSENT_AFTER: Span = Span::millis(50);
/// No class is held for longer, whatever the other pollers do or fail to do.
const LONGEST_HOLD: [Span; 2] = [Span::millis(100), SECOND];
/// Shares are parts of this.
pub const WHOLE: u64 = 1000;
/// The balance forgets a lead of more than 1 MiB.
const MAX_LEAD: i64 = (WHOLE as i64) << 20;
const SAVED_HOST_BYTES: i64 = 32 << 10;
/// A drive with more than this many host windows of commands is not taken to be prompt.
const PROMPT_WINDOWS: u64 = 8;
const HOST: usize = Class::Host as usize;
const REBUILD: usize = Class::Rebuild as usize;

pub struct Share {
    traffic: Arc<[CachePadded<Traffic>]>,
    index: usize,
    /// The other pollers' started and running bytes, at the last look.
    others: [(u64, u64); 2],
    next_look: Time,
    /// Drive-wide started bytes that are in the balance.
    counted: [u64; 2],
    /// Positive when hosts are ahead of their share.
    balance: i64,
    last_start: [Time; 2],
    last_seen: [Option<Time>; 2],
}

impl Share {
    pub fn new(traffic: Arc<[CachePadded<Traffic>]>, index: usize) -> Self {
        Self {
            traffic,
            index,
            others: [(0, 0); 2],
            next_look: Time::ZERO,
            counted: [0; 2],
            balance: 0,
            last_start: [Time::ZERO; 2],
            last_seen: [None; 2],
        }
    }

    #[inline]
    pub fn start(&self, class: Class, weight: u64) {
        self.traffic[self.index].started[class as usize].add(weight);
    }

    #[inline]
    pub fn end(&self, class: Class, weight: u64) {
        self.traffic[self.index].ended[class as usize].add(weight);
    }

    fn read(traffic: &Traffic, class: usize) -> (u64, u64) {
        let ended = traffic.ended[class].get();
        let started = traffic.started[class].get();
        (started, started.saturating_sub(ended))
    }

    fn running(&self, class: usize) -> u64 {
        self.others[class].1 + Self::read(&self.traffic[self.index], class).1
    }

    pub fn rebuild_is_running(&self) -> bool {
        self.running(REBUILD) > 0
    }

    fn update(&mut self, rebuild_share: i64, now: Time) {
        if now >= self.next_look {
            self.next_look = now + LOOK_EVERY;
            self.others = [HOST, REBUILD].map(|class| {
                let others = self.traffic.iter().enumerate().filter(|&(at, _)| at != self.index);
                let gates = others.map(|(_, traffic)| Self::read(traffic, class));
                gates.fold((0, 0), |sum, gate| (sum.0 + gate.0, sum.1 + gate.1))
            });
        }
        let new = [HOST, REBUILD].map(|class| {
            let started = self.others[class].0 + self.traffic[self.index].started[class].get();
            let new = started - std::mem::replace(&mut self.counted[class], started);
            if new > 0 {
                self.last_start[class] = now;
            }
            if new > 0 || self.running(class) > 0 {
                self.last_seen[class] = Some(now);
            }
            new.min(1 << 48) as i64
        });
        self.balance += new[HOST] * rebuild_share - new[REBUILD] * (WHOLE as i64 - rebuild_share);
    }

    /// Whether a host or rebuild command may go to the drive now. `age` is how long this gate has
    /// seen its oldest command run.
    pub fn admits(
        &mut self,
        class: Class,
        weight: u64,
        age: Option<Span>,
        counters: &Counters,
        now: Time,
    ) -> bool {
        let hosts_first = counters.order(Order::HostsFirst) != 0;
        let rebuild_share = counters.order(Order::RebuildShare) as i64;
        self.update(rebuild_share, now);
        // Saved-up credit would let rebuild out in a burst, which hosts would feel.
        let credit = if hosts_first { rebuild_share * SAVED_HOST_BYTES } else { MAX_LEAD };
        self.balance = self.balance.clamp(-MAX_LEAD, credit);
        let (own, other) = if class == Class::Host { (HOST, REBUILD) } else { (REBUILD, HOST) };
        // A class that is held back is still there, and keeps its debt.
        self.last_seen[own] = Some(now);
        if self.last_seen[other].is_none_or(|seen| now.saturating_sub(seen) > ABSENT_AFTER) {
            self.balance = if class == Class::Host { self.balance.min(0) } else { 0 };
            return true;
        }
        let running = self.running(HOST) + self.running(REBUILD);
        let goes = if class == Class::Host {
            let fits = running == 0 || running + weight <= counters.order(Order::HostWindow);
            hosts_first || self.balance <= 0 || fits
        } else {
            self.balance > 0 || (running == 0 && counters.order(Order::Anticipate) == 0)
        };
        // A drive that answers promptly is not what the two compete for. The pollers' time is.
        let is_prompt = !hosts_first
            && age.is_some_and(|age| age < counters.span(Order::PromptWithin))
            && running + weight <= PROMPT_WINDOWS * counters.order(Order::HostWindow);
        goes || is_prompt || now.saturating_sub(self.last_start[own]) >= LONGEST_HOLD[own]
    }
}
