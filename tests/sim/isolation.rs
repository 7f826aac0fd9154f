//! What a healthy volume feels of stuck ones on the same pollers, with the tables and the buffers
//! of a real appliance. Time is virtual, so latencies are exact, but the pollers' work takes none.

use std::collections::{BTreeMap, VecDeque};

use ballast::control::Sizing;
use ballast::layout::VolumeOffset;
use ballast::raid::{Backend, Limits, Request, RequestKind, VolumeHandle};
use ballast::time::{MILLISECOND, SECOND, Span, Time};

use RequestKind::{Flush, Read, Write};

use crate::drive::Condition;
use crate::world::{World, buffer_use, config};

const MIB: usize = 1 << 20;
/// The bytes of each volume that hosts use.
const USED: usize = 2 * MIB;
/// So that nothing ends a wait for a hung drive.
const NEVER: &str = "write_around = 'never'\nabort_after = '1h'\nreset_after = '1h'\n";

/// What one queue of a host keeps sending, and how many at a time.
type Load = (RequestKind, usize, usize);

const UNLIMITED: usize = usize::MAX;
const SMALL: &[Load] = &[(Read, 4096, 8), (Write, 4096, 8)];
const LARGE: &[Load] = &[(Read, MIB, 1)];
const LARGE_WRITES: &[Load] = &[(Write, MIB, 1)];
const FLOOD: &[Load] = &[(Write, MIB, UNLIMITED), (Read, MIB, UNLIMITED), (Flush, 0, UNLIMITED)];

struct Queue {
    volume: VolumeHandle,
    poller: usize,
    load: Load,
    /// When each request that the poller has not taken yet was sent.
    unsubmitted: VecDeque<Time>,
    in_flight: usize,
    is_closed: bool,
    latencies: Vec<Span>,
}

struct Bench {
    world: World,
    queues: Vec<Queue>,
    /// By tag: a request's queue, and when it was sent.
    sent: BTreeMap<u64, (usize, Time)>,
    tags: u64,
}

impl Bench {
    /// Volume `i` is called `v{i}`, and has a layout and drives.
    fn new(volumes: &[(&str, Vec<usize>)], health: &str) -> Self {
        let table = |(index, (layout, drives)): (usize, &(&str, Vec<usize>))| {
            let names: Vec<String> = drives.iter().map(|drive| format!("d{drive}")).collect();
            format!(
                "[[volume]]\nname = 'v{index}'\nsize = '4MiB'\nlayout = '{layout}'\n\
                 drives = {names:?}\n"
            )
        };
        let tables: String = volumes.iter().enumerate().map(table).collect();
        let drives = volumes.iter().flat_map(|(_, drives)| drives).max().unwrap() + 1;
        let mut world = World::new(1, config(drives, &format!("{tables}[health]\n{health}")));
        world.limits = Limits::new(world.config.buffers.0 as usize);
        world.sizing = Sizing::default();
        world.drives.iter().for_each(|drive| drive.state().size = 1 << 30);
        world.start();
        Self { world, queues: Vec::new(), sent: BTreeMap::new(), tags: 0 }
    }

    fn fill(&mut self, volume: usize) {
        for offset in (0..USED).step_by(MIB) {
            self.world.write(&format!("v{volume}"), offset as u64, &vec![1; MIB]);
        }
    }

    /// Opens a queue for each load on every poller, and returns their numbers.
    fn connect(&mut self, volume: usize, loads: &[Load]) -> Vec<usize> {
        let volume = self.world.process().control.handle_of(&format!("v{volume}")).unwrap();
        let first = self.queues.len();
        for poller in 0..self.world.pollers {
            self.queues.extend(loads.iter().map(|&load| Queue {
                volume,
                poller,
                load,
                unsubmitted: VecDeque::new(),
                in_flight: 0,
                is_closed: false,
                latencies: Vec::new(),
            }));
        }
        (first..self.queues.len()).collect()
    }

    /// Submits what the poller takes. The oldest queues, which are the stuck ones, ask first.
    fn submit(&mut self, number: usize) -> Option<()> {
        let (queue, now) = (&mut self.queues[number], self.world.now);
        let (volume, (kind, len, depth)) = (queue.volume, queue.load);
        let wanted = if depth == UNLIMITED { 1 } else { depth - queue.in_flight };
        if !queue.is_closed {
            queue.unsubmitted.resize(wanted, now);
        }
        let sent = *queue.unsubmitted.front()?;
        let offset = self.world.rng.usize(..USED / len.max(4096)) * len;
        let engine = &mut self.world.process().engines[queue.poller];
        engine.has_room(volume).then_some(())?;
        let buf = if len > 0 { Some(engine.alloc(volume, len, buffer_use(kind))?) } else { None };
        self.tags += 1;
        let (offset, len, tag) = (VolumeOffset::new(offset as u64), len as u64, self.tags);
        engine.submit(Request { volume, kind, fua: false, offset, len, buf, tag });
        queue.unsubmitted.pop_front();
        queue.in_flight += 1;
        self.sent.insert(tag, (number, sent));
        Some(())
    }

    fn step(&mut self) {
        for number in 0..self.queues.len() {
            while self.submit(number).is_some() {}
        }
        let before = self.world.now;
        self.world.step();
        for poller in 0..self.world.pollers {
            while let Some(done) = self.world.process().engines[poller].next_done() {
                assert_eq!(done.result, Ok(()));
                let (number, sent) = self.sent.remove(&done.tag).unwrap();
                self.queues[number].in_flight -= 1;
                self.queues[number].latencies.push(before - sent);
            }
        }
    }

    fn run_for(&mut self, span: Span) {
        let end = self.world.now + span;
        while self.world.now < end {
            self.step();
        }
    }

    /// The 99th percentile and the longest of at least `count` requests.
    fn measure(&mut self, volume: usize, loads: &[Load], count: usize) -> (Span, Span) {
        let (numbers, deadline) = (self.connect(volume, loads), self.world.now + SECOND);
        loop {
            let queues = &mut self.queues[numbers[0]..];
            let ended: usize = queues.iter().map(|queue| queue.latencies.len()).sum();
            queues.iter_mut().for_each(|queue| queue.is_closed = ended >= count);
            let is_empty = |queue: &Queue| queue.in_flight + queue.unsubmitted.len() == 0;
            if ended >= count && queues.iter().all(is_empty) {
                break;
            }
            assert!(self.world.now < deadline, "v{volume} is held up, after {ended} of {loads:?}");
            self.step();
        }
        let mut all: Vec<Span> =
            self.queues.drain(numbers[0]..).flat_map(|queue| queue.latencies).collect();
        all.sort_unstable();
        (all[all.len() * 99 / 100], all[all.len() - 1])
    }

    /// Compares what the `healthy` volumes see before and after `trouble`.
    fn assert_isolated(&mut self, what: &str, healthy: &[usize], trouble: impl FnOnce(&mut Self)) {
        let cases = |&volume| [(SMALL, 600), (LARGE, 12), (LARGE_WRITES, 40)].map(|x| (volume, x));
        let cases: Vec<_> = healthy.iter().flat_map(cases).collect();
        let measure_all = |bench: &mut Self| -> Vec<_> {
            cases
                .iter()
                .map(|&(volume, (loads, count))| bench.measure(volume, loads, count))
                .collect()
        };
        healthy.iter().for_each(|&volume| self.fill(volume));
        let before = measure_all(self);
        trouble(self);
        let during = measure_all(self);
        let mut misses = 0;
        for (((volume, (loads, _)), (usual, _)), (p99, longest)) in
            cases.iter().zip(before).zip(during)
        {
            println!("{what}: v{volume} {loads:?}: p99 {usual}, then {p99}; longest {longest}");
            misses += usize::from(longest >= 100 * MILLISECOND || 2 * p99 > 3 * usual);
        }
        assert_eq!(misses, 0, "{what}");
    }

    /// How many bytes of hosts' data the requests in flight on poller 0 have.
    fn bytes_in_flight(&self) -> usize {
        let queues = self.queues.iter().filter(|queue| queue.poller == 0);
        queues.map(|queue| queue.in_flight * queue.load.1).sum()
    }
}

/// `v0` is to be stuck, and `v1` and `v2` are healthy.
fn three_volumes(layout: &'static str, drives: usize, health: &str) -> Bench {
    let [mirror, parity] = [drives..drives + 2, drives + 2..drives + 8].map(Vec::from_iter);
    let volumes = [(layout, (0..drives).collect()), ("mirror", mirror), ("4+2", parity)];
    let mut bench = Bench::new(&volumes, health);
    bench.fill(0);
    bench
}

#[test]
fn a_volume_whose_writes_wait_for_a_hung_drive_holds_up_no_other() {
    let small: &[Load] = &[(Write, 4096, UNLIMITED)];
    for (layout, drives, loads) in [("mirror", 2, FLOOD), ("3+1", 4, small)] {
        let mut bench = three_volumes(layout, drives, NEVER);
        bench.assert_isolated(&format!("hung {layout}"), &[1, 2], |bench| {
            bench.world.set_condition(0, Condition::Hung);
            bench.connect(0, loads);
            bench.run_for(50 * MILLISECOND);
            assert!(bench.bytes_in_flight() >= 22 * MIB, "{}", bench.bytes_in_flight());
        });
    }
}

#[test]
fn large_reads_that_pile_up_on_a_slow_drive_hold_up_no_other_volume() {
    for (layout, drives) in [("2+0", 2), ("mirror", 2)] {
        let mut bench = three_volumes(layout, drives, NEVER);
        bench.assert_isolated(&format!("slow {layout}"), &[1, 2], |bench| {
            // A mirror would otherwise read its other copy, and nothing would pile up.
            let slow = if layout == "mirror" { 0..2 } else { 0..1 };
            slow.for_each(|drive| bench.world.set_condition(drive, Condition::Slow(SECOND / 2)));
            bench.connect(0, &[(Read, MIB, UNLIMITED)]);
            bench.run_for(50 * MILLISECOND);
            assert!(bench.bytes_in_flight() >= 22 * MIB, "{}", bench.bytes_in_flight());
        });
    }
}

/// The drives hang one after another, so each volume can take all that the last has left.
#[test]
fn twenty_stuck_volumes_of_a_hundred_hold_up_none_of_the_rest() {
    let place = |index: usize| match index {
        0..20 if index.is_multiple_of(2) => ("mirror", vec![index, 20]),
        0..20 => ("2+1", vec![index, 20, 21]),
        20 => ("4+2", (22..28).collect()),
        _ => ("mirror", vec![22 + index % 3 * 2, 23 + index % 3 * 2]),
    };
    let mut bench = Bench::new(&(0..100).map(place).collect::<Vec<_>>(), NEVER);
    (0..20).for_each(|volume| bench.fill(volume));
    bench.assert_isolated("20 of 100", &[20, 21], |bench| {
        for volume in 0..20_usize {
            bench.world.set_condition(volume, Condition::Hung);
            // A volume with a journal answers a flush at once, so only a mirror's would wait.
            bench.connect(volume, if volume.is_multiple_of(2) { FLOOD } else { &FLOOD[..2] });
            bench.run_for(MILLISECOND);
        }
        bench.run_for(50 * MILLISECOND);
    });
}

/// The drive keeps the buffers of all that was in flight when it hung, which is all that the
/// volume could get.
#[test]
fn a_volume_goes_on_around_a_hung_drive_that_holds_all_its_buffers() {
    for kind in [Read, Write] {
        let mut bench = three_volumes("mirror", 2, &NEVER.replace("never", "always"));
        bench.world.set_condition(0, Condition::Hung);
        let flood = bench.connect(0, &[(kind, MIB, UNLIMITED)]);
        bench.step();
        for number in flood {
            bench.queues[number].is_closed = true;
            bench.queues[number].unsubmitted.clear();
        }
        assert!(bench.bytes_in_flight() >= 22 * MIB);
        bench.run_for(200 * MILLISECOND);
        assert_eq!(bench.bytes_in_flight(), 0, "{kind:?}");
        assert!(bench.measure(0, &[(kind, MIB, 8)], 32).1 < 100 * MILLISECOND, "{kind:?}");
    }
}
