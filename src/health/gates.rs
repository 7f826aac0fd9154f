//! The monitor's end of one drive's gates: reads their figures as one, and hands out orders.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;

use super::backoff::divide;
use crate::gate::link::{Counters, Gauge, Order, Signal, Sum, Sums, Timing, Traffic, Wake};
use crate::gate::{GateLink, Kind, Load};
use crate::time::{Span, Time};

const SIGNALS: usize = 32;
const TIMINGS: usize = 16;

/// The oldest read or write in the drive.
#[derive(Clone, Copy)]
pub struct Head {
    /// Its poller, and its number there.
    pub id: (usize, u64),
    pub started: Time,
    pub age: Span,
    pub kind: Kind,
    pub units: u64,
    pub stream: u64,
}

/// A drive's state now, and what it did since the last sample.
#[derive(Default)]
pub struct Sample {
    pub new: Sums,
    pub running: u64,
    pub running_bytes: u64,
    pub waiting: u64,
    /// Commands other than reads, running or waiting.
    pub writes: u64,
    pub load: u64,
    pub long_load: u64,
    pub head: Option<Head>,
    pub long_age: Span,
    pub signals: Vec<Signal>,
    pub timings: Vec<Timing>,
}

impl Sample {
    pub fn successes(&self) -> u64 {
        Kind::ALL.iter().map(|&kind| self.new[Sum::Count(kind)]).sum()
    }
}

struct Attached {
    counters: Arc<Counters>,
    signals: rtrb::Consumer<Signal>,
    timings: rtrb::Consumer<Timing>,
    seen: Sums,
}

pub struct Gates {
    attached: Vec<Option<Attached>>,
    traffic: Arc<[CachePadded<Traffic>]>,
    /// Of each poller: commands running and waiting, then its part of the limit.
    demand: Vec<u64>,
}

impl Gates {
    pub fn new(count: usize) -> Self {
        Self {
            attached: (0..count).map(|_| None).collect(),
            traffic: (0..count).map(|_| CachePadded::default()).collect(),
            demand: vec![0; count.saturating_sub(1).max(1)],
        }
    }

    pub fn pollers(&self) -> u64 {
        self.demand.len() as u64
    }

    fn each(&self) -> impl Iterator<Item = &Counters> {
        self.attached.iter().flatten().map(|attached| &*attached.counters)
    }

    pub fn attach(&mut self, index: usize, max_commands: usize, wake_control: Wake) -> GateLink {
        let (counters, (signals, reader)) =
            (Arc::<Counters>::default(), rtrb::RingBuffer::new(SIGNALS));
        let (timings, timing_reader) = rtrb::RingBuffer::new(TIMINGS);
        self.attached[index] = Some(Attached {
            counters: counters.clone(),
            signals: reader,
            timings: timing_reader,
            seen: Sums::default(),
        });
        GateLink {
            counters,
            signals,
            timings,
            traffic: self.traffic.clone(),
            index,
            max_commands,
            wake_control,
        }
    }

    /// Lets the present gates drain. Nothing that they report from now on counts.
    pub fn detach(&mut self) {
        self.order(Order::Avoided, 1);
        self.order(Order::Shared, 0);
        *self = Self::new(self.attached.len());
    }

    pub fn sample(&mut self, sample: &mut Sample) {
        let mut signals = std::mem::take(&mut sample.signals);
        let mut timings = std::mem::take(&mut sample.timings);
        signals.clear();
        timings.clear();
        *sample = Sample { signals, timings, ..Sample::default() };
        let running: u64 = self.each().map(|counters| counters.gauge(Gauge::Running).get()).sum();
        if running > 0 {
            sample.running_bytes = self.traffic.iter().map(|gate| gate.running_bytes()).sum();
        }
        let mut busy = 0;
        for (index, attached) in self.attached.iter_mut().enumerate() {
            let Some(Attached { counters, signals, timings, seen }) = attached else { continue };
            let gauge = |gauge| counters.gauge(gauge).get();
            let mut new = Sums::default();
            for ((new, seen), sum) in new.0.iter_mut().zip(&mut seen.0).zip(&counters.sums.0) {
                *new = sum.get().wrapping_sub(*seen);
                *seen = seen.wrapping_add(*new);
            }
            busy = new[Sum::BusyTime].max(busy);
            sample.new.add(&new);
            sample.waiting += gauge(Gauge::Waiting);
            sample.writes += gauge(Gauge::Writes);
            sample.load += gauge(Gauge::Load);
            sample.long_load += gauge(Gauge::LongLoad);
            sample.long_age = sample.long_age.max(Span(gauge(Gauge::LongAge)));
            let (age, started) = (Span(gauge(Gauge::HeadAge)), Time(gauge(Gauge::HeadStarted)));
            if age > Span::ZERO && sample.head.is_none_or(|head| started < head.started) {
                let kind = if gauge(Gauge::HeadIsWrite) == 0 { Kind::Read } else { Kind::Write };
                let (units, stream) = (gauge(Gauge::HeadUnits), gauge(Gauge::HeadStream));
                let id = (index, gauge(Gauge::HeadSerial));
                sample.head = Some(Head { id, started, age, kind, units, stream });
            }
            let elsewhere = running.saturating_sub(gauge(Gauge::Running));
            for mut signal in std::iter::from_fn(|| signals.pop().ok()).take(SIGNALS) {
                if let Signal::Congestion { running, .. } = &mut signal {
                    *running += elsewhere;
                }
                sample.signals.push(signal);
            }
            for mut timing in std::iter::from_fn(|| timings.pop().ok()).take(TIMINGS) {
                let own_bytes = self.traffic[index].running_bytes();
                let others = Load::new(elsewhere, sample.running_bytes.saturating_sub(own_bytes));
                timing.load.commands += others.commands;
                timing.load.pages += others.pages;
                sample.timings.push(timing);
            }
        }
        sample.running = running;
        sample.new[Sum::BusyTime] = busy;
    }

    pub fn drain_latency(&self, kind: Kind, into: &mut Histogram<u64>) {
        self.each().for_each(|counters| counters.latency[kind as usize].drain_into(into));
    }

    /// How long the control core saw its last read run, beyond what the load explains.
    pub fn probe_age(&self) -> Option<Span> {
        let control = self.attached.last()?.as_ref()?;
        Some(Span(control.counters.gauge(Gauge::ProbeAge).get()))
    }

    pub fn order(&self, order: Order, value: u64) {
        self.each().for_each(|counters| counters.set_order(order, value));
    }

    /// Gives each poller its part of the limit, and tells it of the others' load.
    pub fn share_out(&mut self, limit: u64, load: u64) {
        for (demand, attached) in self.demand.iter_mut().zip(&self.attached) {
            *demand = attached.as_ref().map_or(0, |Attached { counters, .. }| {
                counters.gauge(Gauge::Running).get() + counters.gauge(Gauge::Waiting).get()
            });
        }
        divide(limit, &mut self.demand);
        for (index, attached) in self.attached.iter().enumerate() {
            let Some(Attached { counters, .. }) = attached else { continue };
            let part = self.demand.get(index).copied().unwrap_or(limit / self.pollers());
            counters.set_order(Order::Allowance, part.max(1));
            counters.set_order(
                Order::OtherLoad,
                load.saturating_sub(counters.gauge(Gauge::Load).get()),
            );
        }
    }
}
