//! Range locks within stripes. A stripe has one owning poller, so these are plain local state.
//!
//! Tasks that want overlapping ranges get them in the order of asking.

use super::request::VolumeHandle;
use crate::layout::Band;

const NONE: u16 = u16::MAX;

#[derive(Clone, Copy)]
struct Claim {
    volume: VolumeHandle,
    band: Band,
    bucket: usize,
    /// The next younger claim in the bucket.
    next: u16,
    /// How many older claims overlap this one.
    blockers: u16,
}

impl Claim {
    fn overlaps(&self, other: &Self) -> bool {
        self.volume == other.volume && self.band.overlaps(other.band)
    }
}

pub struct Locks {
    /// The oldest claim of each bucket.
    buckets: Vec<u16>,
    /// By task.
    claims: Vec<Claim>,
}

impl Locks {
    pub fn new(tasks: usize) -> Self {
        let unused = Claim {
            volume: VolumeHandle(0),
            band: Band::default(),
            bucket: 0,
            next: NONE,
            blockers: 0,
        };
        Self { buckets: vec![NONE; (2 * tasks).next_power_of_two()], claims: vec![unused; tasks] }
    }

    pub fn claim(&mut self, task: u16, volume: VolumeHandle, stripe: u64, band: Band) {
        let hash = (stripe ^ u64::from(volume.0) << 40).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 40;
        let bucket = hash as usize & (self.buckets.len() - 1);
        let mut claim = Claim { volume, band, bucket, next: NONE, blockers: 0 };
        let (mut older, mut youngest) = (self.buckets[bucket], None);
        while let Some(other) = self.claims.get(usize::from(older)) {
            claim.blockers += u16::from(claim.overlaps(other));
            youngest = Some(usize::from(older));
            older = other.next;
        }
        match youngest {
            Some(other) => self.claims[other].next = task,
            None => self.buckets[bucket] = task,
        }
        self.claims[usize::from(task)] = claim;
    }

    pub fn is_held(&self, task: u16) -> bool {
        self.claims[usize::from(task)].blockers == 0
    }

    /// The tasks that `task` waits for.
    pub fn blockers(&self, task: u16) -> impl Iterator<Item = u16> {
        let claim = |task: u16| &self.claims[usize::from(task)];
        let oldest = self.buckets[claim(task).bucket];
        std::iter::successors(Some(oldest), move |&older| Some(claim(older).next))
            .take_while(move |&older| older != task)
            .filter(move |&older| claim(older).overlaps(claim(task)))
    }

    /// Drops the task's claim, and calls `granted` for each task that now holds its own.
    pub fn release(&mut self, task: u16, mut granted: impl FnMut(u16)) {
        let claim = self.claims[usize::from(task)];
        let mut older = self.buckets[claim.bucket];
        if older == task {
            self.buckets[claim.bucket] = claim.next;
        } else {
            while self.claims[usize::from(older)].next != task {
                older = self.claims[usize::from(older)].next;
            }
            self.claims[usize::from(older)].next = claim.next;
        }
        let mut younger = claim.next;
        while let Some(other) = self.claims.get_mut(usize::from(younger)) {
            if claim.overlaps(other) {
                other.blockers -= 1;
                if other.blockers == 0 {
                    granted(younger);
                }
            }
            younger = other.next;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::MemberOffset;

    #[test]
    fn overlapping_claims_are_granted_in_order_and_others_at_once() {
        let mut locks = Locks::new(4);
        for (task, (at, len)) in (0..).zip([(0, 8), (4, 8), (8, 4), (12, 4)]) {
            locks.claim(task, VolumeHandle(1), 0, Band { at: MemberOffset::new(at), len });
        }
        assert_eq!([0, 1, 2, 3].map(|task| locks.is_held(task)), [true, false, false, true]);
        assert!(locks.blockers(2).eq([1]));
        let mut granted = Vec::new();
        for task in [3, 0, 1] {
            locks.release(task, |next| granted.push((task, next)));
        }
        assert_eq!(granted, [(0, 1), (1, 2)]);
    }
}
