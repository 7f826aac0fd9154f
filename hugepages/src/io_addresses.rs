//! The addresses at which devices see arenas. Those of an arena that is gone are used again.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// I/O addresses start above the 32-bit range, which holds the interrupt window, and stay low,
/// because some IOMMUs translate only 39 bits.
const FIRST: u64 = 1 << 32;

/// The end of each range that is taken, by its start.
pub(crate) struct IoAddresses(BTreeMap<u64, u64>);

impl IoAddresses {
    pub fn of_process() -> MutexGuard<'static, Self> {
        static TAKEN: Mutex<IoAddresses> = Mutex::new(IoAddresses(BTreeMap::new()));
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the start of the lowest free range of `len` bytes, which must not be 0.
    pub fn take(&mut self, len: u64) -> u64 {
        let mut start = FIRST;
        for (&next, &end) in &self.0 {
            if next - start >= len {
                break;
            }
            start = end;
        }
        self.0.insert(start, start + len);
        start
    }

    pub fn give_back(&mut self, start: u64) {
        self.0.remove(&start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arena, PAGE};

    #[test]
    fn the_lowest_gap_that_is_large_enough_is_taken() {
        let mut addresses = IoAddresses(BTreeMap::new());
        let [_, second, _] = [4, 2, 4].map(|len| addresses.take(len));
        addresses.give_back(second);
        assert_eq!([3, 1, 1, 1].map(|len| addresses.take(len) - FIRST), [10, 4, 5, 13]);
    }

    #[test]
    fn arenas_that_come_and_go_do_not_climb() {
        let address = |_| Arena::with_small_pages(PAGE).unwrap().io_address();
        // Other tests hold a few arenas meanwhile, and each of these takes 2 MiB of addresses.
        assert!((0..300).map(address).all(|address| address < FIRST + (400 << 20)));
    }
}
