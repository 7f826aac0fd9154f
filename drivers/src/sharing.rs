//! More queues than a drive grants, each of which uses one of the drive's in turn with others.
//!
//! No thread ever waits for its turn. It keeps its commands while another thread is using the
//! drive's queue, and tries again at its next poll. Whoever has the turn does everybody's work, and
//! leaves their completions for them.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, TryLockError, Weak};

use crate::lock::lock;
use crate::{Command, Completion, IoError, Nanos, Queue, Slab};

/// Hands out the queues of a drive between two of its resets.
pub(crate) struct Sharing {
    granted: usize,
    wanted: usize,
    hubs: Mutex<Vec<Weak<Mutex<Hub>>>>,
}

impl Sharing {
    pub fn new(granted: usize, wanted: usize) -> Self {
        Self { granted, wanted, hubs: Mutex::default() }
    }

    /// Tells the operator if queues are shared.
    pub fn note(&self) -> Option<String> {
        let Self { granted, wanted, .. } = self;
        (granted < wanted).then(|| {
            format!(
                "it grants {granted} of the {wanted} I/O queues wanted, so they are shared, which \
                 costs some speed"
            )
        })
    }

    /// `open` opens one of the drive's own queues. If there are enough, none is shared.
    pub fn queue<E>(
        &self,
        open: impl FnOnce() -> Result<Box<dyn Queue>, E>,
    ) -> Result<Box<dyn Queue>, E> {
        if self.granted >= self.wanted {
            return open();
        }
        let mut hubs = lock(&self.hubs);
        hubs.retain(|hub| hub.strong_count() > 0);
        let least_used = hubs.iter().filter_map(Weak::upgrade).min_by_key(Arc::strong_count);
        let hub = match least_used.filter(|_| hubs.len() >= self.granted) {
            Some(hub) => hub,
            None => {
                let hub = Arc::new(Mutex::new(Hub::new(open()?)));
                hubs.push(Arc::downgrade(&hub));
                hub
            }
        };
        Ok(Box::new(SharedQueue::join(hub)))
    }
}

/// One of the drive's own queues, and the commands of those who share it.
struct Hub {
    queue: Box<dyn Queue>,
    /// Commands for which the queue has no room yet, oldest first, each with its user's number.
    backlog: VecDeque<(usize, Command)>,
    /// The user and the tag of each command in the queue, whose own tags are the keys.
    running: Slab<(usize, u64)>,
    ended: Vec<Completion>,
    /// By user, the completions that it has yet to fetch. `None` once the user has gone.
    completions: Vec<Option<Vec<Completion>>>,
}

impl Hub {
    fn new(queue: Box<dyn Queue>) -> Self {
        let (running, ended) = (Slab::new(queue.depth()), Vec::with_capacity(queue.depth()));
        Self { queue, backlog: VecDeque::new(), running, ended, completions: Vec::new() }
    }

    fn deliver(completions: &mut [Option<Vec<Completion>>], user: usize, completion: Completion) {
        if let Some(waiting) = &mut completions[user] {
            waiting.push(completion);
        }
    }

    fn abort(&mut self, user: usize, tag: u64) {
        let waiting =
            self.backlog.iter().position(|(by, command)| (*by, command.tag) == (user, tag));
        if let Some((_, command)) = waiting.and_then(|at| self.backlog.remove(at)) {
            Self::deliver(&mut self.completions, user, command.complete(Err(IoError::Aborted)));
        } else if let Some(key) = self.running.position(|&running| running == (user, tag)) {
            self.queue.abort(key.into());
        }
    }

    fn reap(&mut self, now: Nanos) {
        self.queue.poll(now, &mut self.ended);
        for completion in self.ended.drain(..) {
            let (user, tag) = self.running.remove(completion.tag as u16);
            Self::deliver(&mut self.completions, user, Completion { tag, ..completion });
        }
    }

    fn send(&mut self, now: Nanos) {
        while self.running.room() > 0
            && let Some((user, command)) = self.backlog.pop_front()
        {
            let key = self.running.insert((user, command.tag));
            self.queue.submit(command.tagged(key.into()), now);
        }
        self.queue.kick();
    }
}

/// It has no descriptor to wait on, because another thread may take what the drive signals.
struct SharedQueue {
    hub: Arc<Mutex<Hub>>,
    user: usize,
    depth: usize,
    /// What waits for this user's next turn.
    submitted: Vec<Command>,
    aborted: Vec<u64>,
    now: Nanos,
    retries: u32,
}

impl SharedQueue {
    fn join(hub: Arc<Mutex<Hub>>) -> Self {
        let mut joined = lock(&hub);
        let (user, depth) = (joined.completions.len(), joined.queue.depth());
        joined.completions.push(Some(Vec::with_capacity(depth)));
        let most = depth * joined.completions.iter().flatten().count();
        let more = most.saturating_sub(joined.backlog.len());
        joined.backlog.reserve(more);
        drop(joined);
        let (submitted, aborted) = (Vec::with_capacity(depth), Vec::with_capacity(depth));
        Self { hub, user, depth, submitted, aborted, now: 0, retries: 0 }
    }

    /// Does nothing if another thread has the turn. With `done`, it also collects completions.
    fn take_turn(&mut self, done: Option<&mut Vec<Completion>>) {
        let mut hub = match self.hub.try_lock() {
            Ok(hub) => hub,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        hub.backlog.extend(self.submitted.drain(..).map(|command| (self.user, command)));
        self.aborted.drain(..).for_each(|tag| hub.abort(self.user, tag));
        if let Some(done) = done {
            hub.reap(self.now);
            self.retries += hub.queue.take_retries();
            hub.completions[self.user].iter_mut().for_each(|waiting| done.append(waiting));
        }
        hub.send(self.now);
    }
}

impl Queue for SharedQueue {
    fn depth(&self) -> usize {
        self.depth
    }

    fn submit(&mut self, command: Command, now: Nanos) {
        self.now = now;
        self.submitted.push(command);
    }

    fn kick(&mut self) {
        if !self.submitted.is_empty() || !self.aborted.is_empty() {
            self.take_turn(None);
        }
    }

    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        self.now = now;
        self.take_turn(Some(done));
    }

    fn abort(&mut self, tag: u64) {
        if self.aborted.len() < self.depth {
            self.aborted.push(tag);
        }
    }

    fn take_retries(&mut self) -> u32 {
        std::mem::take(&mut self.retries)
    }
}

impl Drop for SharedQueue {
    /// Its running commands keep their buffers in the hub's queue until they end.
    fn drop(&mut self) {
        let mut hub = lock(&self.hub);
        hub.backlog.retain(|(user, _)| *user != self.user);
        hub.completions[self.user] = None;
    }
}
