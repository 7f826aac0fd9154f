//! A poller's lists of repair and scrub jobs, and when each job starts.
//!
//! A job starts only when it can have its task and its memory at once, and when [`Pace`] allows it.
//! Until then it holds nothing that a host could wait for.

use std::rc::Rc;

use super::channel::{Job, JobKind, JobList, JobResult, Message, Origin};
use super::dispatch::Dispatcher;
use super::local::Core;
use super::pace::Pace;
use super::queues::VolumeQueues;
use super::request::{RequestError, VolumeHandle};
use crate::layout::Piece;
use crate::time::{Span, Time};

/// The most jobs of one volume that run at once.
const MOST_JOBS: u32 = 64;
/// The same while they would only keep their stripes locked, or while another volume's are more
/// pressing.
const FEW_JOBS: u32 = 2;
/// A turn starts no more jobs once it has started this many bytes of them, while hosts have
/// priority and while rebuild has. That bounds the wait of a request that arrives meanwhile.
const TURN_BYTES: [u32; 2] = [16 << 10, 256 << 10];
/// How long a poller sleeps at most while jobs wait for the pace.
const RECHECK: Span = Span::micros(500);
/// So many lists need no allocation.
const LISTS: usize = 256;

struct Progress {
    list: JobList,
    started: usize,
    running: u32,
    error: Option<RequestError>,
}

pub struct Background {
    pub pace: Pace,
    lists: Vec<Option<Progress>>,
    /// The lists with jobs to start, by their places: those that are urgent, and the others.
    waiting: [VolumeQueues<u16>; 2],
    /// How many jobs are running, by volume and in all.
    running: Vec<u32>,
    all_running: usize,
    /// When to look again, if the pace has held a job back.
    recheck_at: Option<Time>,
}

impl Background {
    pub fn new() -> Self {
        Self {
            pace: Pace::default(),
            lists: Vec::with_capacity(LISTS),
            waiting: [(); 2].map(|()| VolumeQueues::new(LISTS, 0)),
            running: Vec::new(),
            all_running: 0,
            recheck_at: None,
        }
    }

    pub fn running(&self) -> usize {
        self.all_running
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.recheck_at
    }

    pub fn add(&mut self, list: JobList) {
        let (volume, queue) = (list.volume.index(), usize::from(!list.is_urgent));
        let place = self.lists.iter().position(Option::is_none).unwrap_or_else(|| {
            self.lists.push(None);
            self.lists.len() - 1
        });
        self.lists[place] = Some(Progress { list, started: 0, running: 0, error: None });
        self.running.resize(self.running.len().max(volume + 1), 0);
        self.waiting[queue].push(volume, place as u16);
    }

    /// Starts no more jobs for a volume that has gone offline.
    pub fn abandon(&mut self, core: &Core, volume: VolumeHandle) {
        for place in 0..self.lists.len() {
            if self.lists[place].as_ref().is_some_and(|it| it.list.volume == volume) {
                self.fail(place as u16, RequestError::Offline);
                self.answer_if_over(core, place as u16);
            }
        }
    }

    /// Begins a turn, and starts the jobs that may start in it. Says whether there were any.
    #[inline]
    pub fn turn(&mut self, core: &Rc<Core>, dispatcher: &mut Dispatcher) -> bool {
        self.pace.begin_turn(core.now.get());
        !self.lists.is_empty() && self.start_jobs(core, dispatcher)
    }

    fn start_jobs(&mut self, core: &Rc<Core>, dispatcher: &mut Dispatcher) -> bool {
        while self.lists.pop_if(|list| list.is_none()).is_some() {}
        let host_percent =
            self.lists.iter().flatten().find_map(|it| priority(dispatcher, &it.list));
        if std::mem::replace(&mut self.pace.host_percent, host_percent) != host_percent {
            dispatcher.executor.set_host_percent(core, host_percent);
        }
        self.pace.watch(core.now.get());
        self.recheck_at = None;
        let mut any = false;
        for (queue, is_paced) in [(0, false), (1, true)] {
            let (mut bytes, mut refusals) = (0, 0);
            while refusals < self.waiting[queue].volumes()
                && (!is_paced || bytes < TURN_BYTES[usize::from(host_percent.is_some())])
            {
                if is_paced && !self.pace.admits_job() {
                    self.recheck_at = Some(core.now.get() + RECHECK);
                    break;
                } else if let Some(len) = self.start_next(core, dispatcher, queue) {
                    (any, bytes, refusals) = (true, bytes + len, 0);
                } else {
                    refusals += 1;
                }
            }
        }
        any
    }

    /// Starts a job of the volume whose turn it is and gives its size, or else passes the turn on.
    fn start_next(
        &mut self,
        core: &Rc<Core>,
        dispatcher: &mut Dispatcher,
        queue: usize,
    ) -> Option<u32> {
        let place = *self.waiting[queue].front()?;
        let Progress { list, started, running, .. } = self.lists[usize::from(place)].as_mut()?;
        let Some(volume) = dispatcher.volume(list.volume).cloned() else {
            let gone = list.volume;
            self.abandon(core, gone);
            return Some(0);
        };
        let goes_first = priority(dispatcher, list).is_some();
        let is_held = || {
            let (view, ports) = (volume.view(), core.ports.borrow());
            (self.pace.host_percent.is_some() && !goes_first)
                || view.ports(view.writers).any(|port| ports.holds_rebuild(port))
        };
        let jobs = &mut self.running[list.volume.index()];
        let has_room = *jobs < FEW_JOBS || list.is_urgent || (*jobs < MOST_JOBS && !is_held());
        let band = list.bands[*started];
        let job = Job {
            volume: list.volume,
            kind: list.kind,
            piece: Piece { band, ..Piece::default() },
            buf: None,
            origin: Origin::List { place, bytes: band.len },
        };
        if !has_room || !dispatcher.executor.start_background(core, volume, job, goes_first) {
            self.waiting[queue].pass();
            return None;
        }
        (*started, *running, *jobs) = (*started + 1, *running + 1, *jobs + 1);
        self.all_running += 1;
        if !list.is_urgent {
            self.pace.job_started(band.len);
        }
        if *started == list.bands.len() {
            self.waiting[queue].pop();
        } else {
            self.waiting[queue].pass();
        }
        Some(band.len)
    }

    pub fn job_ended(&mut self, core: &Core, place: u16, bytes: u32, result: JobResult) {
        let progress = self.lists[usize::from(place)].as_mut().expect("a list outlasts its jobs");
        progress.running -= 1;
        self.running[progress.list.volume.index()] -= 1;
        self.all_running -= 1;
        if !progress.list.is_urgent {
            self.pace.job_ended(bytes);
        }
        if let Err(error) = result {
            self.fail(place, error);
        }
        self.answer_if_over(core, place);
    }

    /// The rest of the list is not run.
    fn fail(&mut self, place: u16, error: RequestError) {
        if let Some(Progress { list, started, error: first, .. }) =
            &mut self.lists[usize::from(place)]
        {
            (*started, *first) = (list.bands.len(), first.or(Some(error)));
            self.waiting[usize::from(!list.is_urgent)].remove(list.volume.index(), &place);
        }
    }

    fn answer_if_over(&mut self, core: &Core, place: u16) {
        let is_over = |it: &mut Progress| it.running == 0 && it.started == it.list.bands.len();
        if let Some(Progress { list, error, .. }) = self.lists[usize::from(place)].take_if(is_over)
        {
            let ticket = list.ticket;
            drop(list);
            let result = error.map_or(Ok(None), Err);
            core.control.borrow_mut().send(Message::Finished { ticket, result });
        }
    }
}

/// What hosts keep, if the list's jobs go ahead of them.
fn priority(dispatcher: &Dispatcher, list: &JobList) -> Option<u8> {
    let volume = dispatcher.volume(list.volume)?;
    volume.counters.host_percent().filter(|_| matches!(list.kind, JobKind::Repair { .. }))
}
