//! A queue that is sized for the worst case, yet stays in a few cache lines while it is short.

use std::collections::VecDeque;

/// Takes the front of `queue`. An empty one starts again at the beginning of its memory.
#[inline]
pub fn pop<T>(queue: &mut VecDeque<T>) -> Option<T> {
    let front = queue.pop_front();
    if queue.is_empty() {
        queue.clear();
    }
    front
}
