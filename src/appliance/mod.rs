//! The running process: its memory, its threads, and the order in which they start and stop.

mod control_thread;
mod embedded;
mod machine;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hugepages::Arena;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use control_thread::ControlHandle;
use control_thread::ControlThread;
pub use embedded::open_volume;
use machine::Machine;
pub use machine::drives_in_use;

use crate::config::Config;
use crate::control::{Setup, Sizing, Surroundings};
use crate::poller::{self, Bell, Clock, Poller, PollerCounters, Stop};
use crate::target::{Catalog, Fabric, Target};
use crate::units::Size;
use crate::volume::{Engine, Limits};

const CONTROL_BYTES: usize = 16 << 20;
/// How long each stage of a stop waits for a drive that hangs. What is left is recovered later.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

fn poller_bytes(config: &Config) -> usize {
    (config.buffers.0 as usize).next_multiple_of(1 << 20)
}

/// All the DMA memory of an appliance.
pub(crate) fn arena_bytes(config: &Config) -> usize {
    poller_bytes(config) * config.pollers.len() + CONTROL_BYTES
}

/// What both a served and an embedded appliance are made of.
struct Parts {
    engines: Vec<Engine>,
    bells: Vec<Arc<Bell>>,
    clock: Clock,
    control_bell: Arc<Bell>,
    setup: Setup,
}

impl Parts {
    fn new(config: &Config) -> Result<Self, String> {
        let open_files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: open_files.maximum, ..open_files });
        let limits = Limits::new(poller_bytes(config));
        let bytes = arena_bytes(config);
        let no_memory = |why: &dyn std::fmt::Display| {
            format!(
                "cannot map {} of buffers: {why}; lower `buffers`, or use fewer pollers",
                Size(bytes as u64)
            )
        };
        let arena = Arena::new(bytes).map_err(|error| no_memory(&error))?;
        let new_bell = || Bell::new().map_err(|error| format!("cannot make an eventfd: {error}"));
        let (control_bell, bells) = (
            new_bell()?,
            config.pollers.iter().map(|_| new_bell()).collect::<Result<Vec<_>, _>>()?,
        );
        let (wake, wake_pollers) =
            (control_bell.wake(), bells.iter().map(Bell::wake).collect::<Vec<_>>());
        let built =
            Engine::build(&arena, limits, &wake_pollers, &wake).zip(arena.pool(CONTROL_BYTES));
        let ((engines, links), pool) = built.ok_or_else(|| no_memory(&"the arena is too small"))?;
        let note = format!("{} of buffers are on {}", Size(arena.size() as u64), arena.backing());
        tracing::info!("{note}");
        let setup = Setup {
            config: config.clone(),
            platform: Arc::new(Machine::new(config, arena.clone())?),
            links,
            limits,
            sizing: Sizing::default(),
            pool,
            wake,
            surroundings: Surroundings { notes: vec![note], ..Surroundings::default() },
        };
        Ok(Self { engines, bells, clock: Clock::default(), control_bell, setup })
    }
}

struct PollerThread {
    thread: JoinHandle<()>,
    bell: Arc<Bell>,
    drained: Arc<AtomicBool>,
}

pub struct Appliance {
    fabric: Arc<Fabric>,
    control: ControlThread,
    pollers: Vec<PollerThread>,
    stop: Arc<Stop>,
}

impl Appliance {
    /// Returns when every volume is being served, or has a reason why not.
    pub fn start(config: &Config) -> Result<Self, String> {
        let Parts { engines, bells, clock, control_bell, mut setup } = Parts::new(config)?;
        let fabric = Fabric::bind(&config.listen, engines.len(), Catalog::default())?;
        let (stop, mut pollers) = (Arc::new(Stop::default()), Vec::new());
        setup.surroundings.fabric = Some(fabric.clone());
        setup.surroundings.pollers =
            engines.iter().map(|_| Arc::new(PollerCounters::default())).collect();
        // Hosts are let in only once their volumes are known, so that none is told there are none.
        let open_doors = Arc::new(AtomicBool::new(false));
        for (lane, (mut engine, bell)) in engines.into_iter().zip(bells).enumerate() {
            let (core, counters, drained) = (
                config.pollers[lane],
                setup.surroundings.pollers[lane].clone(),
                Arc::new(AtomicBool::new(false)),
            );
            let (fabric, clock, stop, open_doors) =
                (fabric.clone(), clock.clone(), stop.clone(), open_doors.clone());
            let (our_bell, our_drained) = (bell.clone(), drained.clone());
            let thread = spawn(format!("poller-{lane}"), move || {
                poller::pin(core);
                while !open_doors.load(Ordering::Acquire) {
                    turn_unattended(&mut engine, &bell, &clock);
                }
                Poller {
                    engine,
                    target: Target::new(fabric, lane),
                    bell,
                    clock,
                    counters,
                    stop,
                    drained,
                }
                .run();
            })?;
            pollers.push(PollerThread { thread, bell: our_bell, drained: our_drained });
        }
        let control = ControlThread::start(setup, control_bell, clock, Some(config.control_core()));
        stop.exit.store(control.is_err(), Ordering::Relaxed);
        open_doors.store(true, Ordering::Release);
        pollers.iter().for_each(|poller| poller.bell.ring());
        Ok(Self { fabric, control: control?, pollers, stop })
    }

    pub fn listening(&self) -> Vec<SocketAddr> {
        self.fabric.listening()
    }

    pub fn handle(&self) -> ControlHandle {
        self.control.handle()
    }

    /// Disconnects the hosts, flushes the volumes and shuts the drives down.
    pub fn stop(self) {
        self.stop.refuse_hosts.store(true, Ordering::Relaxed);
        let ring = || self.pollers.iter().for_each(|poller| poller.bell.ring());
        wait_for(|| {
            ring();
            self.pollers.iter().all(|poller| poller.drained.load(Ordering::Acquire))
        });
        self.control.stop(|| {
            self.stop.exit.store(true, Ordering::Relaxed);
            wait_for(|| {
                ring();
                self.pollers.iter().all(|poller| poller.thread.is_finished())
            });
        });
    }
}

/// One turn of an engine that no host is using, with a short sleep if it found no work.
fn turn_unattended(engine: &mut Engine, bell: &Bell, clock: &Clock) {
    bell.arm();
    if !engine.turn(clock.now()) {
        bell.sleep(
            std::iter::empty(),
            None,
            poller::nap(if engine.is_idle() { u64::MAX } else { 0 }),
        );
    }
    bell.disarm();
}

fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, String> {
    let run = move || {
        // The others would wait for this thread for ever. A restart recovers like any crash.
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    std::thread::Builder::new()
        .name(name)
        .spawn(run)
        .map_err(|error| format!("cannot start a thread: {error}"))
}

fn wait_for(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + STOP_PATIENCE;
    while !condition() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}
