//! A volume as a drive, with the engine in the caller's process. Each queue is one poller.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use drivers::{
    Command, Completion, Drive, DriveError, DriveInfo, DriveUri, IoError, Op, Queue, Slab,
};

use hugepages::Buf;

use super::Parts;
use super::control_thread::ControlThread;
use crate::api::{Call, Status, VolumeState};
use crate::config::Config;
use crate::layout::VolumeOffset;
use crate::poller::{self, Bell, Clock, GAP};
use crate::raid::{Backend, Engine, Request, RequestError, RequestKind, VolumeHandle};
use crate::threads;
use crate::time::{Span, Time};

const DEPTH: usize = 4096;

/// An engine that no queue holds still owns stripes, so a thread turns it here.
struct Berth {
    engine: Mutex<Option<Engine>>,
    bell: Arc<Bell>,
    wanted: AtomicBool,
}

struct Shared {
    berths: Vec<Berth>,
    clock: Clock,
    exit: AtomicBool,
}

impl Berth {
    fn engine(&self) -> MutexGuard<'_, Option<Engine>> {
        self.engine.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct EmbeddedVolume {
    shared: Arc<Shared>,
    control: Option<ControlThread>,
    volume: VolumeHandle,
    info: DriveInfo,
    /// A device can reach only the appliance's own arena, so the caller's buffers are copied.
    copies: bool,
}

pub fn open_volume(config: &Config, name: &str) -> Result<Arc<dyn Drive>, String> {
    if config.cluster.is_some() {
        return Err("a member of a cluster runs only under `ballast serve`; give --filename an nvme-tcp:// URI".into());
    }
    let Parts { engines, bells, clock, control_bell, setup } = Parts::new(config)?;
    let berth = |(engine, bell)| Berth {
        engine: Mutex::new(Some(engine)),
        bell,
        wanted: AtomicBool::new(false),
    };
    let shared = Arc::new(Shared {
        berths: engines.into_iter().zip(bells).map(berth).collect(),
        clock: clock.clone(),
        exit: AtomicBool::new(false),
    });
    for poller in 0..shared.berths.len() {
        let shared = shared.clone();
        threads::spawn_vital(&format!("berth-{poller}"), move || shared.tend(poller))?;
    }
    let copies = config.drives.iter().any(|drive| matches!(drive.uri, DriveUri::Pci(_)));
    let mut drive = EmbeddedVolume {
        shared,
        control: None,
        volume: VolumeHandle(0),
        info: DriveInfo::default(),
        copies,
    };
    let control = drive
        .control
        .insert(ControlThread::start(setup, control_bell, clock, None, |_| Ok(()))?)
        .handle();
    let status: Status =
        serde_json::from_value(control.call(Call::Status {}).map_err(|error| error.message)?)
            .map_err(|error| error.to_string())?;
    let volume = status
        .volumes
        .iter()
        .find(|volume| volume.name == name)
        .ok_or_else(|| format!("there is no volume {name:?} in this config"))?;
    let wanted = name.to_owned();
    let handle =
        control.ask(move |control, reply| _ = reply.send(control.handle_of(&wanted))).flatten();
    let handle = handle.filter(|_| volume.state != VolumeState::Offline);
    drive.volume = handle.ok_or_else(|| {
        format!("volume {name} is offline: {}", volume.reason.as_deref().unwrap_or_default())
    })?;
    let persistent = config
        .drives
        .iter()
        .any(|drive| !matches!(drive.uri, DriveUri::Ram | DriveUri::Null { .. }));
    drive.info = DriveInfo {
        size: volume.size,
        sector: volume.block_size,
        model: "Ballast volume".into(),
        persistent,
        ..DriveInfo::default()
    };
    Ok(Arc::new(drive))
}

impl Shared {
    fn tend(&self, poller: usize) {
        let berth = &self.berths[poller];
        while !self.exit.load(Ordering::Relaxed) {
            if berth.wanted.load(Ordering::Relaxed) {
                std::thread::sleep(std::time::Duration::from_millis(5));
            } else if let Some(engine) = &mut *berth.engine() {
                turn_unattended(engine, &berth.bell, &self.clock);
            }
        }
        berth.engine().take();
    }
}

impl Drive for EmbeddedVolume {
    fn info(&self) -> DriveInfo {
        self.info.clone()
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        let berths = &self.shared.berths;
        let poller = berths.iter().position(|berth| !berth.wanted.swap(true, Ordering::Relaxed));
        let poller = poller.ok_or_else(|| {
            DriveError(format!(
                "each job is one poller, and the config has {}; list more `pollers`",
                berths.len()
            ))
        })?;
        Ok(Box::new(EmbeddedQueue {
            engine: berths[poller].engine().take(),
            shared: self.shared.clone(),
            poller,
            volume: self.volume,
            copies: self.copies,
            commands: Slab::new(DEPTH),
            refused: Vec::new(),
            offset: None,
            last_turn: Time::ZERO,
        }))
    }

    fn reset(&self) -> Result<(), DriveError> {
        Ok(())
    }
}

impl Drop for EmbeddedVolume {
    fn drop(&mut self) {
        let exit = || self.shared.exit.store(true, Ordering::Relaxed);
        match self.control.take() {
            Some(control) => control.stop(exit),
            None => exit(),
        }
    }
}

struct EmbeddedQueue {
    engine: Option<Engine>,
    shared: Arc<Shared>,
    poller: usize,
    volume: VolumeHandle,
    copies: bool,
    /// The caller's tag for each request, and its buffer if that is copied.
    commands: Slab<(u64, Option<Buf>)>,
    refused: Vec<Completion>,
    /// From the caller's clock to the appliance's.
    offset: Option<u64>,
    last_turn: Time,
}

impl EmbeddedQueue {
    #[inline]
    fn time(&mut self, now: drivers::Nanos) -> Time {
        let clock = &self.shared.clock;
        Time(now.wrapping_add(*self.offset.get_or_insert_with(|| clock.now().0.wrapping_sub(now))))
    }
}

impl Queue for EmbeddedQueue {
    fn depth(&self) -> usize {
        DEPTH
    }

    fn submit(&mut self, mut command: Command, now: drivers::Nanos) {
        let now = self.time(now);
        let Some(engine) = &mut self.engine else { return };
        let buf = match &mut command.buf {
            Some(theirs) if self.copies => {
                let Some(mut ours) = engine.alloc(theirs.len()) else {
                    return self.refused.push(command.complete(Err(IoError::Busy)));
                };
                ours.copy_from_slice(theirs);
                Some(ours)
            }
            buf => buf.take(),
        };
        let kind = match command.op {
            Op::Read => RequestKind::Read,
            Op::Write => RequestKind::Write,
            Op::Zero | Op::Deallocate => RequestKind::Zero,
            Op::Flush => RequestKind::Flush,
            Op::Ping => RequestKind::Ping,
        };
        let (fua, offset, len) = (command.fua, command.offset, command.len.into());
        engine.set_time(now);
        engine.submit(Request {
            volume: self.volume,
            kind,
            fua,
            offset: VolumeOffset::new(offset),
            len,
            buf,
            tag: self.commands.insert((command.tag, command.buf)).into(),
        });
    }

    fn kick(&mut self) {}

    fn poll(&mut self, now: drivers::Nanos, done: &mut Vec<Completion>) {
        let now = self.time(now);
        let Some(engine) = &mut self.engine else { return };
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_turn, now));
        if gap > GAP {
            engine.discount(gap);
        }
        engine.turn(now);
        done.append(&mut self.refused);
        while let Some(ended) = engine.next_done() {
            let (tag, mut theirs) = self.commands.remove(ended.tag as u16);
            if let (Some(theirs), Some(ours)) = (&mut theirs, &ended.buf) {
                theirs.copy_from_slice(ours);
            }
            let result = ended.result.map_err(|error| {
                if error == RequestError::Unreadable { IoError::Media } else { IoError::Failed }
            });
            done.push(Completion { tag, result, buf: theirs.or(ended.buf) });
        }
    }
}

impl Drop for EmbeddedQueue {
    fn drop(&mut self) {
        let berth = &self.shared.berths[self.poller];
        *berth.engine() = self.engine.take();
        berth.wanted.store(false, Ordering::Relaxed);
    }
}

/// One turn of an engine that no host is using, with a short sleep if it found no work.
fn turn_unattended(engine: &mut Engine, bell: &Bell, clock: &Clock) {
    bell.arm();
    if !engine.turn(clock.now()) {
        bell.sleep(
            std::iter::empty(),
            None,
            poller::nap(if engine.is_idle() { Span::MAX } else { Span::ZERO }),
        );
    }
    bell.disarm();
}
