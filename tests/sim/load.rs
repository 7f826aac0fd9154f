//! Hosts that keep some requests in flight on `vol`, and what they measure.

use ballast::layout::VolumeOffset;
use ballast::raid::{Backend, Request, RequestKind};
use ballast::time::{SECOND, Span, Time};

use crate::world::{REGION, World, buffer_use, config, volume_table};

/// Layout, copies and drives.
pub type Layout = (&'static str, usize, usize);

pub const MIRROR: Layout = ("mirror", 2, 2);
pub const RAID_5: Layout = ("3+1", 1, 4);
pub const RAID_6: Layout = ("4+2", 1, 6);
pub const MIRRORED_PARITY: Layout = ("2+1", 2, 6);

/// The start of the volume, which the hosts use. 2 MiB that were never written follow.
pub const USED: usize = 8 << 20;
/// Between requests, in their own length. So few that are in flight share a stripe, as on a volume
/// of a real size.
const STRIDE: usize = 37;

/// An appliance on drives that take about 80 µs for any command, two of which are in no volume.
pub fn flash_world(seed: u64, (layout, copies, drives): Layout, rest: &str) -> World {
    let table = volume_table(layout, copies, drives, &format!("chunk = '8KiB'\n{rest}"));
    let world = World::new(seed, config(drives + 2, &table.replace("1MiB", "10MiB")));
    world.drives.iter().for_each(|drive| drive.state().latency = 70_000..90_000);
    world
}

/// Starts it, and writes to every region that is used.
pub fn started(mut world: World) -> World {
    world.start();
    let lengths = &[REGION as usize];
    Load { kind: RequestKind::Write, depth: 8, lengths }.run(&mut world, USED / lengths[0]);
    world.run_for(SECOND);
    world
}

pub fn on_flash(seed: u64, layout: Layout, rest: &str) -> World {
    started(flash_world(seed, layout, rest))
}

#[derive(Clone, Copy)]
pub struct Load {
    pub kind: RequestKind,
    pub depth: usize,
    /// Each request has one of these.
    pub lengths: &'static [usize],
}

pub struct Figures {
    /// Sorted.
    pub latencies: Vec<Span>,
    pub elapsed: Span,
}

impl Figures {
    pub fn iops(&self) -> u64 {
        self.latencies.len() as u64 * SECOND / self.elapsed
    }

    pub fn p99(&self) -> Span {
        self.latencies[self.latencies.len() * 99 / 100]
    }

    pub fn longest(&self) -> Span {
        self.latencies[self.latencies.len() - 1]
    }
}

impl Load {
    pub fn small(kind: RequestKind, depth: usize) -> Self {
        Self { kind, depth, lengths: &[4096] }
    }

    pub fn run(self, world: &mut World, requests: usize) -> Figures {
        self.run_until(world, |_, done| done >= requests)
    }

    pub fn run_for(self, world: &mut World, span: Span) -> Figures {
        let end = world.now + span;
        self.run_until(world, |world, _| world.now >= end)
    }

    /// `is_over` is given the number of requests that have ended. The rest are waited for.
    pub fn run_until(
        self,
        world: &mut World,
        mut is_over: impl FnMut(&mut World, usize) -> bool,
    ) -> Figures {
        let (began, mut latencies, mut in_flight) = (world.now, Vec::new(), 0);
        let mut ending = false;
        world.run_until("the load to end", |world| {
            for poller in 0..world.pollers {
                while let Some(done) = world.process().engines[poller].next_done() {
                    done.result.unwrap();
                    latencies.push(world.now - Time(done.tag));
                    in_flight -= 1;
                }
            }
            ending = ending || is_over(world, latencies.len());
            while !ending
                && in_flight < self.depth
                && self.send(world, latencies.len() + in_flight).is_some()
            {
                in_flight += 1;
            }
            ending && in_flight == 0
        });
        latencies.sort_unstable();
        Figures { latencies, elapsed: world.now - began }
    }

    fn send(self, world: &mut World, number: usize) -> Option<()> {
        let (poller, len) = (world.rng.usize(..world.pollers), *world.rng.choice(self.lengths)?);
        let offset = VolumeOffset::new((world.load_start + number * STRIDE * len % USED) as u64);
        let (now, process) = (world.now, world.process());
        let (volume, engine) = (process.control.handle_of("vol")?, &mut process.engines[poller]);
        let has_room = engine.has_room(volume);
        let buf = Some(has_room.then(|| engine.alloc(volume, len, buffer_use(self.kind)))??);
        let (kind, len) = (self.kind, len as u64);
        engine.set_time(now);
        engine.submit(Request { volume, kind, fua: false, offset, len, buf, tag: now.0 });
        Some(())
    }
}
