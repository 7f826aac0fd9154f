//! How the volumes of a poller share one table, or one pool of memory.
//!
//! Most of it is *common*, and goes to whoever asks first. The rest is a *reserve*, of which each
//! volume may claim one *part* once nothing common is left. So a volume that is stuck with all
//! that it could get holds the common share and its own part, and never another's.
//!
//! Parts are not set aside by name, since 1,024 useful ones would not fit. There are enough for
//! [`STUCK_VOLUMES`] and one more, and a volume that gives its part back leaves it to the next.
//! Nothing is counted by volume while the common share lasts.

/// This many volumes can be stuck at once, and the others still find a part free.
pub const STUCK_VOLUMES: usize = 20;

/// The index of the volume whose part something was taken from. `None` if it was common.
pub type Claim = Option<u16>;

pub struct Reserve {
    /// Of the whole table or pool.
    size: usize,
    /// The reserve grows, to three quarters of `size` at most, to make parts this large.
    least_part: usize,
    reserved: usize,
    part: usize,
    claimed: usize,
    /// What must stay free for the parts that may yet be claimed.
    unclaimed: usize,
    /// By volume.
    claims: Vec<usize>,
}

impl Reserve {
    pub fn new(size: usize, least_part: usize) -> Self {
        let claims = Vec::new();
        let mut reserve =
            Self { size, least_part, reserved: 0, part: 0, claimed: 0, unclaimed: 0, claims };
        reserve.divide(0, 0);
        reserve
    }

    /// For a table, of which many volumes reserve half.
    pub fn of_table(entries: usize) -> Self {
        Self::new(entries, entries / 2 / (STUCK_VOLUMES + 1))
    }

    /// Sizes the parts for this many volumes, whose indexes are below `indexes`. A lone volume
    /// leaves a part for one that is created while it is stuck.
    pub fn divide(&mut self, volumes: usize, indexes: usize) {
        let parts = volumes.clamp(2, STUCK_VOLUMES + 1);
        self.reserved = (parts * self.least_part).clamp(self.size / 4, self.size * 3 / 4);
        self.part = self.reserved / parts;
        self.unclaimed = self.reserved.saturating_sub(self.claimed);
        self.claims.resize(self.claims.len().max(indexes), 0);
    }

    /// How much is not in the reserve.
    pub fn common(&self) -> usize {
        self.size - self.reserved
    }

    pub fn part(&self) -> usize {
        self.part
    }

    /// Whether `amount` of what is `free` can be taken without touching the reserve.
    #[inline]
    pub fn is_common(&self, free: usize, amount: usize) -> bool {
        free >= self.unclaimed + amount
    }

    /// Whether the volume's part has room. A first claim may be of any size, so that no request
    /// is too large ever to run.
    pub fn part_has_room(&self, volume: usize, amount: usize) -> bool {
        self.stays_within(self.part, volume, amount)
    }

    /// The same while another volume has found the reserve used up. Parts then shrink, or else
    /// many small claims could keep a large one waiting for ever.
    pub fn small_part_has_room(&self, volume: usize, amount: usize) -> bool {
        self.stays_within(self.part / 8, volume, amount)
    }

    fn stays_within(&self, limit: usize, volume: usize, amount: usize) -> bool {
        self.claims.get(volume).is_none_or(|&held| held == 0 || held + amount <= limit)
    }

    #[inline]
    pub fn admits(&self, free: usize, volume: usize, amount: usize) -> bool {
        self.is_common(free, amount) || (free >= amount && self.part_has_room(volume, amount))
    }

    /// Notes that one of the `free` entries of a table is being taken.
    #[inline]
    pub fn take_entry(&mut self, free: usize, volume: usize) -> Claim {
        if self.is_common(free, 1) { None } else { self.claim(volume, 1) }
    }

    #[cold]
    pub fn claim(&mut self, volume: usize, amount: usize) -> Claim {
        *self.claims.get_mut(volume)? += amount;
        self.claimed += amount;
        self.unclaimed = self.reserved.saturating_sub(self.claimed);
        Some(volume as u16)
    }

    #[inline]
    pub fn release(&mut self, claim: Claim, amount: usize) {
        if let Some(volume) = claim {
            self.claims[usize::from(volume)] -= amount;
            self.claimed -= amount;
            self.unclaimed = self.reserved.saturating_sub(self.claimed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_that_take_all_they_can_leave_a_part_for_one_more() {
        for (volumes, first_gets) in [(2, 3584), (8, 2862), (100, 2156)] {
            let (mut reserve, mut free) = (Reserve::of_table(4096), 4096);
            reserve.divide(volumes, volumes);
            let mut take_all = |volume| {
                let before = free;
                while reserve.admits(free, volume, 1) {
                    reserve.take_entry(free, volume);
                    free -= 1;
                }
                before - free
            };
            let taken: Vec<_> = (0..volumes.min(STUCK_VOLUMES + 1)).map(&mut take_all).collect();
            assert!(taken[0] >= first_gets, "{taken:?}");
            assert!(taken[1..].iter().all(|&entries| entries == reserve.part), "{taken:?}");
        }
    }
}
