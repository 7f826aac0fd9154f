//! A model of a controller's registers and queues. A thread watches its doorbells, and moves data
//! by the I/O addresses that the driver gives it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hugepages::{Arena, PAGE};
use memmap2::MmapRaw;
use vmm_sys_util::eventfd::EventFd;
use zerocopy::IntoBytes;

use super::firmware::{Dma, Firmware, final_status};
use crate::nvme::register::{self, CC, CC_ENABLE, CSTS, Capabilities, DOORBELLS};
use crate::nvme::{Cqe, Sqe, Status, admin};
use crate::vfio::doorbells::Doorbells;
use crate::vfio::error::PcieError;
use crate::vfio::hardware::{ABSENT, Function, PciSlot};

/// A submission ring and its completion ring.
#[derive(Default)]
struct Pair {
    submissions: Option<u64>,
    completions: u64,
    entries: u32,
    head: u32,
    /// How many completions have been posted.
    posted: u32,
}

#[derive(Default)]
pub struct State {
    pub firmware: Firmware,
    pub ids: (u16, u16),
    /// What CAP says. The rings may have 64 entries whatever it says.
    pub claimed_entries: u16,
    /// It reports a fatal status and does nothing more, until its function is reset.
    pub fatal: bool,
    /// It has been pulled out of its slot.
    pub pulled: bool,
    /// Clearing CC.EN does not stop it.
    pub ignores_disable: bool,
    /// It fails if CSTS is read sooner than this after it was disabled.
    pub settling_time: Duration,
    /// I/O commands are fetched and not run. They stay in `held`, each with its queue's number.
    pub holds_commands: bool,
    pub held: Vec<(u16, Sqe)>,
    pub ignores_aborts: bool,
    pub shutdowns: usize,
    /// The mapping of its doorbells, while its function is open.
    bar: Option<MmapRaw>,
    dma: Dma,
    registers: BTreeMap<u32, u32>,
    disabled_at: Option<Instant>,
    pairs: BTreeMap<u16, Pair>,
    event_request: Option<u16>,
}

#[derive(Clone)]
pub struct Model(Arc<Mutex<State>>);

impl Model {
    pub fn new() -> Self {
        let state = Arc::new(Mutex::new(State { claimed_entries: 64, ..State::default() }));
        let alive = Arc::downgrade(&state);
        std::thread::spawn(move || {
            while let Some(state) = alive.upgrade() {
                state.lock().unwrap().work();
                drop(state);
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        Self(state)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl State {
    pub fn is_open(&self) -> bool {
        self.bar.is_some()
    }

    pub fn admin_entries(&self) -> u32 {
        self.pairs[&0].entries
    }

    fn register(&self, register: u32) -> u32 {
        self.registers.get(&register).copied().unwrap_or_default()
    }

    /// The doorbell of a queue's submission ring, or with `which` 1, of its completion ring.
    fn doorbell(&self, queue: u16, which: usize) -> &AtomicU32 {
        let offset = DOORBELLS as usize + 4 * (2 * usize::from(queue) + which);
        let bar = self.bar.as_ref().unwrap();
        assert!(offset < bar.len());
        // SAFETY: the word is aligned and mapped for as long as `self` is borrowed.
        unsafe { AtomicU32::from_ptr(bar.as_mut_ptr().add(offset).cast()) }
    }

    fn add_pair(&mut self, queue: u16, pair: Pair) {
        (0..2).for_each(|which| self.doorbell(queue, which).store(0, Ordering::SeqCst));
        assert!(self.pairs.insert(queue, pair).is_none(), "queue {queue} exists already");
    }

    fn stop(&mut self) {
        self.pairs.clear();
        self.held.clear();
        (self.event_request, self.firmware.notices_enabled) = (None, false);
    }

    fn configure(&mut self, value: u32) {
        let wide = |low| u64::from(self.register(low + 4)) << 32 | u64::from(self.register(low));
        if value & register::CC_SHUTDOWN_MASK != 0 {
            self.shutdowns += 1;
        } else if value & CC_ENABLE != 0 && self.pairs.is_empty() {
            let (submissions, completions) = (Some(wide(register::ASQ)), wide(register::ACQ));
            let entries = (self.register(register::AQA) & 0xfff) + 1;
            self.add_pair(0, Pair { submissions, completions, entries, ..Pair::default() });
        } else if value & CC_ENABLE == 0 && !self.ignores_disable && !self.pairs.is_empty() {
            self.stop();
            self.disabled_at = Some(Instant::now());
        }
    }

    fn status(&mut self) -> u32 {
        self.fatal |= self.disabled_at.take().is_some_and(|at| at.elapsed() < self.settling_time);
        let shut_down = self.register(CC) & register::CC_SHUTDOWN_MASK != 0;
        (u32::from(!self.pairs.is_empty()) * register::CSTS_READY)
            | (u32::from(self.fatal) * register::CSTS_FATAL)
            | (u32::from(shut_down) * register::CSTS_SHUTDOWN_COMPLETE)
    }

    fn work(&mut self) {
        if self.fatal || self.pulled {
            return;
        }
        for queue in self.pairs.keys().copied().collect::<Vec<_>>() {
            while let Some(sqe) = self.fetch(queue) {
                self.firmware.seen.push((queue, sqe));
                match queue {
                    0 => self.administer(sqe),
                    _ => self.held.push((queue, sqe)),
                }
            }
        }
        if !self.holds_commands {
            // Commands need not end in order, so here they never do.
            while let Some((queue, sqe)) = self.held.pop() {
                let status = self.firmware.execute(&sqe, &self.dma);
                self.post(queue, sqe.cid, status, 0);
            }
        }
        if self.firmware.notice_due
            && self.firmware.notices_enabled
            && let Some(cid) = self.event_request.take()
        {
            self.firmware.notice_due = false;
            self.post(0, cid, 0, 0x04_0002);
        }
    }

    fn fetch(&mut self, queue: u16) -> Option<Sqe> {
        let tail = self.doorbell(queue, 0).load(Ordering::Acquire);
        let pair = self.pairs.get_mut(&queue).filter(|pair| pair.head != tail)?;
        let mut sqe = Sqe::default();
        self.dma.read(pair.submissions? + 64 * u64::from(pair.head), sqe.as_mut_bytes());
        pair.head = (pair.head + 1) % pair.entries;
        Some(sqe)
    }

    pub fn post(&mut self, queue: u16, cid: u16, status: u16, result: u32) {
        let head = self.doorbell(queue, 1).load(Ordering::Acquire);
        let pair = self.pairs.get_mut(&queue).unwrap();
        let (index, lap) = (pair.posted % pair.entries, pair.posted / pair.entries);
        pair.posted += 1;
        assert_ne!(pair.posted % pair.entries, head, "completion ring {queue} has overflowed");
        let status_phase = status | u16::from(lap % 2 == 0);
        let cqe = Cqe {
            result: result.into(),
            sq_head: pair.head as u16,
            sq_id: queue,
            cid,
            status_phase,
        };
        let (address, bytes) = (pair.completions + 16 * u64::from(index), cqe.as_bytes());
        // The byte with the phase goes last, because it hands the entry to the driver.
        self.dma.write(address, &bytes[..14]);
        self.dma.write(address + 15, &bytes[15..]);
        fence(Ordering::Release);
        self.dma.write(address + 14, &bytes[14..15]);
    }

    fn administer(&mut self, sqe: Sqe) {
        let (queue, above) = (sqe.cdw10 as u16, (sqe.cdw10 >> 16) as u16);
        let mut result = Ok(0);
        match sqe.opcode {
            admin::ASYNC_EVENT => return self.event_request = Some(sqe.cid),
            admin::CREATE_CQ if above >= 64 || u32::from(queue) > self.firmware.queues => {
                result = Err(Status::INVALID_FIELD);
            }
            admin::CREATE_CQ => {
                let (completions, entries) = (sqe.dptr[0], u32::from(above) + 1);
                self.add_pair(queue, Pair { completions, entries, ..Pair::default() });
            }
            admin::CREATE_SQ => self.pairs.get_mut(&queue).unwrap().submissions = Some(sqe.dptr[0]),
            admin::DELETE_SQ => self.held.retain(|&(of, _)| of != queue),
            admin::DELETE_CQ => drop(self.pairs.remove(&queue)),
            admin::ABORT => {
                let victim =
                    self.held.iter().position(|&(of, held)| (of, held.cid) == (queue, above));
                match victim.filter(|_| !self.ignores_aborts) {
                    Some(at) => {
                        self.held.remove(at);
                        self.post(queue, above, Status::ABORT_REQUESTED.0 << 1, 0);
                    }
                    None => result = Ok(1),
                }
            }
            _ => result = self.firmware.administer(&sqe, &self.dma),
        }
        self.post(0, sqe.cid, result.err().map_or(0, final_status), result.unwrap_or(0));
    }
}

impl PciSlot for Model {
    fn check(&self) -> Result<(), PcieError> {
        if self.state().pulled { Err(PcieError::JustRemoved) } else { Ok(()) }
    }

    fn open(&self, _wanted_back: &EventFd) -> Result<Box<dyn Function>, PcieError> {
        let bar = tempfile::tempfile().unwrap();
        bar.set_len(2 * PAGE as u64).unwrap();
        let ours = self.state().bar.replace(MmapRaw::map_raw(&bar).unwrap());
        assert!(ours.is_none(), "the function is open already");
        let doorbells = Arc::new(Doorbells::new(MmapRaw::map_raw(&bar).unwrap(), 4));
        Ok(Box::new(OpenModel { model: self.clone(), doorbells }))
    }

    fn domains(&self) -> Vec<String> {
        Vec::new()
    }
}

struct OpenModel {
    model: Model,
    doorbells: Arc<Doorbells>,
}

impl Function for OpenModel {
    fn ids(&self) -> (u16, u16) {
        self.model.state().ids
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(self.model.state().claimed_entries, 0)
    }

    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.doorbells
    }

    fn allow_dma(&self, arenas: &[&Arc<Arena>]) -> Result<(), PcieError> {
        self.model.state().dma.0.extend(arenas.iter().copied().cloned());
        Ok(())
    }

    fn read(&self, register: u32) -> u32 {
        let mut state = self.model.state();
        match register {
            _ if state.pulled => ABSENT,
            CSTS => state.status(),
            _ => state.register(register),
        }
    }

    fn write(&self, register: u32, value: u32) {
        let mut state = self.model.state();
        if !state.pulled {
            state.registers.insert(register, value);
            if register == CC {
                state.configure(value);
            }
        }
    }
}

impl Drop for OpenModel {
    fn drop(&mut self) {
        let mut state = crate::lock::lock(&self.model.0);
        state.stop();
        state.registers.clear();
        // A controller that was hurried stays broken, so that a test can tell.
        state.fatal &= !state.settling_time.is_zero();
        (state.bar, state.dma) = (None, Dma::default());
    }
}
