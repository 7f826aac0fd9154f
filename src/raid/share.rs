//! The tasks and the scratch memory of one kind of job, and which volume's job may have them.
//!
//! Both are set aside before a job starts, so no job waits for memory that only a waiting job can
//! free. Each is shared among volumes by a [`Reserve`]. Part of what is common can be set aside
//! for a rebuild that has priority.

use std::rc::Rc;

use hugepages::Pool;

use super::channel::{Job, JobKind};
use super::queues::VolumeQueues;
use super::reserve::{Claim, Reserve};
use super::volume::Volume;
use crate::layout::UNIT;

/// A job that has not started.
pub struct Pending {
    pub volume: Rc<Volume>,
    pub job: Job,
    /// The most scratch memory that it can hold at once.
    pub bytes: usize,
}

impl Pending {
    #[inline]
    pub fn new(volume: Rc<Volume>, job: Job) -> Self {
        let (geometry, piece) = (&volume.geometry, job.piece);
        let reads_nothing = || {
            (geometry.m == 0 || piece.count == geometry.k)
                && piece.band == piece.band.aligned()
                && job.buf.as_ref().is_none_or(|buf| buf.as_ptr().addr() % UNIT as usize == 0)
        };
        let shards = match job.kind {
            JobKind::Flush | JobKind::Confirm => 0,
            JobKind::Write { .. } if reads_nothing() => geometry.m.into(),
            JobKind::Scrub => 4 * geometry.width(),
            _ => geometry.width(),
        };
        let bytes = shards * Pool::footprint(piece.band.aligned().len as usize);
        // With checksums, a job may also hold a leaf, and a mirror's fetch a unit beside its
        // answer.
        let for_sums = match job.kind {
            _ if bytes == 0 || volume.view().sums.is_none() => 0,
            JobKind::Fetch { .. } if geometry.width() == 1 && piece.band.len > UNIT => 2,
            _ => 1,
        };
        Self { bytes: bytes + for_sums * UNIT as usize, volume, job }
    }
}

/// What a running job holds.
#[derive(Clone, Copy)]
pub struct Grant {
    bytes: usize,
    claim: Claim,
    is_lent: bool,
}

#[derive(Clone, Copy, Default)]
struct Amount {
    tasks: usize,
    bytes: usize,
}

pub struct Share {
    pub backlog: VolumeQueues<Pending>,
    tasks: Reserve,
    bytes: Reserve,
    running: usize,
    max_tasks: usize,
    held_bytes: usize,
    max_bytes: usize,
    /// The volume whose part had room for its next job when the share had none.
    crowded: Option<usize>,
    /// What is set aside for rebuild, and how much of that it has.
    aside: Amount,
    lent: Amount,
}

impl Share {
    /// Each volume's part is to have `least_bytes`.
    pub fn new(max_tasks: usize, max_bytes: usize, least_bytes: usize, backlog: usize) -> Self {
        Self {
            backlog: VolumeQueues::new(backlog, 0),
            tasks: Reserve::of_table(max_tasks),
            bytes: Reserve::new(max_bytes, least_bytes),
            running: 0,
            max_tasks,
            held_bytes: 0,
            max_bytes,
            crowded: None,
            aside: Amount::default(),
            lent: Amount::default(),
        }
    }

    pub fn divide(&mut self, volumes: usize, indexes: usize) {
        self.tasks.divide(volumes, indexes);
        self.bytes.divide(volumes, indexes);
        self.backlog.grow(indexes);
    }

    /// Sets aside a task and `bytes` for a job of `volume`, if it may start. While
    /// `scratch_is_short`, a job that needs memory gets it only from its volume's part.
    #[inline]
    pub fn admit(&mut self, volume: usize, bytes: usize, scratch_is_short: bool) -> Option<Grant> {
        let (owed_tasks, owed_bytes) = (
            self.aside.tasks.saturating_sub(self.lent.tasks),
            self.aside.bytes.saturating_sub(self.lent.bytes),
        );
        let is_common = self.tasks.is_common(self.max_tasks - self.running, owed_tasks + 1)
            && (bytes == 0
                || !scratch_is_short
                    && self.bytes.is_common(self.free_bytes(), owed_bytes + bytes));
        let claim = if is_common { None } else { self.claim(volume, bytes)? };
        self.crowded.take_if(|waiting| *waiting == volume);
        self.running += 1;
        self.held_bytes += bytes;
        Some(Grant { bytes, claim, is_lent: false })
    }

    /// Keeps this much of what is common for [`Self::lend`].
    pub fn set_aside(&mut self, percent: u8) {
        let part = |reserve: &Reserve| reserve.common() * usize::from(percent) / 100;
        self.aside = Amount { tasks: part(&self.tasks), bytes: part(&self.bytes) };
    }

    /// Gives a rebuild's job a task and `bytes` out of what is set aside.
    pub fn lend(&mut self, bytes: usize) -> Option<Grant> {
        let lent = Amount { tasks: self.lent.tasks + 1, bytes: self.lent.bytes + bytes };
        if lent.tasks > self.aside.tasks
            || lent.bytes > self.aside.bytes
            || !self.tasks.is_common(self.max_tasks - self.running, 1)
            || !self.bytes.is_common(self.free_bytes(), bytes)
        {
            return None;
        }
        self.lent = lent;
        self.running += 1;
        self.held_bytes += bytes;
        Some(Grant { bytes, claim: None, is_lent: true })
    }

    #[inline]
    fn free_bytes(&self) -> usize {
        self.max_bytes.saturating_sub(self.held_bytes)
    }

    fn claim(&mut self, volume: usize, bytes: usize) -> Option<Claim> {
        let has_room = match self.crowded {
            Some(waiting) if waiting != volume => Reserve::small_part_has_room,
            _ => Reserve::part_has_room,
        };
        if !has_room(&self.tasks, volume, 1) || bytes > 0 && !has_room(&self.bytes, volume, bytes) {
            return None;
        }
        // A job larger than a part leaves one for others, and one too large for that runs alone.
        let needed = if bytes > self.bytes.part() { bytes + self.bytes.part() } else { bytes };
        if self.running > 0 && (self.running == self.max_tasks || needed > self.free_bytes()) {
            self.crowded.get_or_insert(volume);
            return None;
        }
        self.bytes.claim(volume, bytes);
        Some(self.tasks.claim(volume, 1))
    }

    #[inline]
    pub fn release(&mut self, Grant { bytes, claim, is_lent }: Grant) {
        if is_lent {
            self.lent = Amount { tasks: self.lent.tasks - 1, bytes: self.lent.bytes - bytes };
        }
        self.running -= 1;
        self.held_bytes -= bytes;
        self.tasks.release(claim, 1);
        self.bytes.release(claim, bytes);
    }
}
