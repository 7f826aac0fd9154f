//! One seed: two nodes under partitions, pauses, kills and power cuts, with hosts that send to
//! both whatever they are told. There must be one owner and one history.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;

use ballast::api::{Call, VolumeState};
use ballast::cluster::Peer;
use ballast::config::Config;
use ballast::units::{MILLISECOND, MINUTE};
use drivers::Nanos;
use fastrand::Rng;

use crate::hosts::Hosts;
use crate::network::{MEMBERS, Socket};
use crate::world::{World, volume_table};

const TIMEOUT: Nanos = 240 * MILLISECOND;
const MISHAPS: usize = 24;
/// The site of each plex, and whether there is a witness.
const PLACES: [([usize; 2], bool); 5] =
    [([0, 1], true), ([0, 1], false), ([2, 2], false), ([0, 1], true), ([2, 3], true)];
/// Each with the drives of one plex.
const LAYOUTS: [(&str, usize); 3] = [("mirror", 1), ("2+1", 3), ("2+0", 2)];

struct Pair {
    rng: Rng,
    now: Nanos,
    worlds: Vec<World>,
    socket: Socket,
    hosts: Hosts,
    cuts_power: bool,
    /// Until then, what no Flush has covered must survive every takeover too.
    caches_were_lost: bool,
    events_seen: [u64; 2],
    takeovers: u64,
}

fn config(seed: u64, me: usize, members: usize) -> Config {
    let ((sites, witness), (layout, width)) =
        (PLACES[seed as usize % 5], LAYOUTS[seed as usize % 3]);
    let witness: &[&str] = if witness { &["http://witness"] } else { &[] };
    let mut text = format!(
        "state_dir = 'state'\n[cluster]\nname = 'pair'\nnode = '{}'\nsecret_file = 'secret'\n\
         witness = {witness:?}\ntimeout = '{}ms'\n",
        MEMBERS[me],
        TIMEOUT / MILLISECOND
    );
    for (index, name) in MEMBERS[..members].iter().enumerate() {
        text += &format!(
            "[[cluster.member]]\nname = '{name}'\naddress = '127.0.0.1:1'\nshelf = {}\n",
            index > 1
        );
    }
    for drive in 0..2 * width {
        let site = MEMBERS[sites[drive / width]];
        text += &format!(
            "[[drive]]\nname = 'd{drive}'\nuri = 'file:d{drive}'\nsite = '{site}'\nowner = 'a'\n"
        );
    }
    text += &volume_table(layout, 2, 2 * width, "chunk = '8KiB'");
    text +=
        "[rebuild]\nautomatic = false\n[health]\nrecover_after = '50ms'\nsoft_fail_count = 1000\n";
    Config::parse(&text, Path::new("/sim/ballast.toml")).unwrap()
}

/// Returns how many takeovers there were.
pub fn run(seed: u64, skips_pings: bool) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let members = (PLACES[seed as usize % 5].0[1] + 1).max(2);
    let sockets = Socket::all(rng.fork(), TIMEOUT, members);
    sockets[0].wires().skips_pings = skips_pings;
    let world = |(me, socket): (usize, &Socket)| {
        let mut world = World::new(rng.u64(..), config(seed, me, members));
        world.drives.iter().for_each(|drive| drive.state().reset_keeps_cache = true);
        (world.member, world.socket) = (me, Some(socket.clone()));
        world.boot();
        world
    };
    let worlds = sockets.iter().enumerate().map(world).collect();
    let mut hosts = Hosts::new(256 << 10, 4096, LAYOUTS[seed as usize % 3].0 == "2+1");
    hosts.may_be_offline = true;
    let (socket, cuts_power) = (sockets[0].clone(), rng.bool());
    let mut pair = Pair {
        rng,
        now: 0,
        worlds,
        socket,
        hosts,
        cuts_power,
        caches_were_lost: false,
        events_seen: [0; 2],
        takeovers: 0,
    };
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| pair.live())) {
        eprintln!(
            "replay with: SIM_SEED={seed} SIM_TRACE=1 cargo test --test sim pairs -- --nocapture"
        );
        resume_unwind(panic);
    }
    pair.takeovers
}

impl Pair {
    fn live(&mut self) {
        self.await_whole();
        for round in 1..=MISHAPS {
            self.load_for(TIMEOUT / 8);
            self.mishap();
            let span = self.rng.u64(..3 * TIMEOUT);
            self.load_for(span);
            if self.rng.bool() {
                self.mend();
            }
            if round % 4 == 0 {
                self.check_everything();
            }
        }
        self.run_until("the giveback", |pair| {
            // It is refused until the nodes have heard from each other.
            pair.worlds[1].process().control.call(Call::ClusterGiveback {}, drop);
            pair.run_to(pair.now + TIMEOUT);
            pair.serves(0)
        });
        self.check_everything();
    }

    fn mishap(&mut self) {
        let (node, any) = (self.rng.usize(..2), self.rng.usize(..self.worlds.len()));
        let site = |member: usize| Peer::Site(MEMBERS[member].into());
        let apart = |node: usize| [(node, Peer::Partner), (node, site(1 - node))];
        let cuts: Vec<_> = match self.rng.u8(..12) {
            0 => return self.end(any, false),
            1 => return self.end(any, self.cuts_power),
            2..5 => {
                let span = self.rng.u64(TIMEOUT / 2..4 * TIMEOUT);
                return self.worlds[node].freeze(span);
            }
            5 => {
                let takeover = Call::ClusterTakeover {
                    force: false,
                    keep_identity: false,
                    accept_stale: false,
                    confirm: false,
                };
                let call = if self.rng.bool() { takeover } else { Call::ClusterGiveback {} };
                return self.worlds[node]
                    .process
                    .iter()
                    .for_each(|process| process.control.call(call.clone(), drop));
            }
            6 => vec![(0, Peer::Partner), (1, Peer::Partner)],
            7 => apart(node).into(),
            8 => [apart(0), apart(1)].concat(),
            9 => [
                &apart(0)[..],
                &apart(1),
                &[(node, Peer::Witness), (node, site(2)), (node, site(3))],
            ]
            .concat(),
            10 => vec![(node, Peer::Witness)],
            _ => vec![(node, site(any))],
        };
        self.worlds[0].note(&format!("cut: {cuts:?}"));
        self.socket.wires().cuts.extend(cuts);
    }

    fn end(&mut self, member: usize, power_cut: bool) {
        self.hosts.forsake(member);
        self.worlds[member].crash(power_cut);
        let mut wires = self.socket.wires();
        wires.forget(member);
        if power_cut {
            wires.dark.insert(member);
            self.caches_were_lost = true;
            self.hosts.model.crash(false);
        }
    }

    fn mend(&mut self) {
        self.worlds[0].note("the network is mended");
        self.socket.wires().cuts.clear();
        self.socket.wires().dark.clear();
        for (member, world) in
            self.worlds.iter_mut().enumerate().filter(|(_, world)| world.process.is_none())
        {
            self.events_seen.get_mut(member).into_iter().for_each(|seen| *seen = 0);
            world.boot();
        }
    }

    fn state(&mut self, node: usize) -> Option<(VolumeState, bool)> {
        let world = &mut self.worlds[node];
        let volume = world
            .process
            .as_ref()
            .filter(|_| !world.is_frozen())?
            .control
            .status()
            .volumes
            .pop()?;
        Some((volume.state, volume.rebuild.is_some()))
    }

    fn serves(&mut self, node: usize) -> bool {
        self.state(node).is_some_and(|(state, _)| state != VolumeState::Offline)
    }

    /// Returns the holder.
    fn await_whole(&mut self) -> usize {
        let holder = |pair: &mut Self| {
            let is_calm = pair.worlds.iter().all(|world| !world.is_frozen());
            (0..2).find(|&node| is_calm && pair.state(node) == Some((VolumeState::Online, false)))
        };
        self.run_until("the volume to be whole", |pair| holder(pair).is_some());
        holder(self).unwrap()
    }

    fn check_everything(&mut self) {
        self.mend();
        for first in (0..512).step_by(128) {
            // A takeover may still be on its way.
            loop {
                let holder = self.await_whole();
                self.run_until("the requests to end", |pair| pair.hosts.in_flight() == 0);
                let completed = self.hosts.completed;
                self.hosts.send(
                    &mut self.worlds[holder],
                    ballast::volume::RequestKind::Read,
                    first..first + 128,
                );
                while self.hosts.in_flight() > 0 {
                    self.step(Nanos::MAX);
                }
                if self.hosts.completed > completed {
                    break;
                }
            }
        }
    }

    fn run_until(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + MINUTE;
        while !condition(self) {
            if self.now > deadline {
                let summaries: Vec<_> = self
                    .worlds
                    .iter_mut()
                    .map(|world| (world.status().cluster, world.summary()))
                    .collect();
                panic!("waited in vain for {what}: {summaries:#?}");
            }
            self.run_to(self.now + 10 * MILLISECOND);
        }
    }

    fn run_to(&mut self, time: Nanos) {
        while self.now < time {
            self.step(time);
        }
    }

    fn load_for(&mut self, span: Nanos) {
        let end = self.now + span;
        while self.now < end {
            for node in 0..2 {
                // As a real host does once the other path works.
                if self.worlds[node].is_frozen() && self.serves(1 - node) {
                    self.hosts.forsake_writes(node);
                }
                let world = &mut self.worlds[node];
                let is_quiet = world.is_frozen() && self.rng.u8(..16) > 0;
                for _ in (0..self.rng.usize(..4)).filter(|_| !is_quiet) {
                    if world.process.is_some() {
                        self.hosts.send_any(world);
                    }
                }
            }
            let next = self.now + self.rng.u64(..20 * MILLISECOND);
            self.run_to(next.min(end));
        }
    }

    fn step(&mut self, latest: Nanos) {
        let mut idle_until = self.socket.wires().carry(&mut self.worlds, self.now);
        for world in &mut self.worlds {
            idle_until = idle_until.zip(world.turn()).map(|(a, b)| a.min(b));
        }
        for node in 0..2 {
            if self.worlds[node].process.is_some() && !self.worlds[node].is_frozen() {
                self.follow_events(node);
                self.hosts.collect(&mut self.worlds[node]);
            }
        }
        let next = self
            .socket
            .wires()
            .carry(&mut self.worlds, self.now)
            .zip(idle_until)
            .map(|(a, b)| a.min(b));
        self.now = (self.now + 5_000).max(next.map_or(0, |next| next.min(latest)));
        self.worlds.iter_mut().for_each(|world| world.now = self.now);
    }

    fn follow_events(&mut self, node: usize) {
        let world = &mut self.worlds[node];
        for event in world.process().control.events_after(self.events_seen[node]) {
            self.events_seen[node] = event.sequence;
            if matches!(event.kind.as_str(), "takeover" | "estate-held") {
                world.epoch = world.status().cluster.unwrap().estates[0].epoch;
                self.takeovers += u64::from(event.message.ends_with("silent"));
            }
            if event.kind == "volume-online" && self.caches_were_lost {
                self.hosts.model.crash(false);
            }
        }
    }
}
