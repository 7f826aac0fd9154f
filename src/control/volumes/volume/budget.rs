//! A bound on memory that all volumes share.

use std::cell::Cell;
use std::rc::Rc;

/// The bytes that may still be used.
#[derive(Clone)]
pub struct Budget(Rc<Cell<usize>>);

/// Bytes that go back to their budget when this is dropped.
pub struct Charge(Budget, usize);

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Rc::new(Cell::new(bytes)))
    }

    pub(super) fn left(&self) -> usize {
        self.0.get()
    }

    pub(super) fn take(&self, bytes: usize) -> bool {
        self.0.get().checked_sub(bytes).map(|left| self.0.set(left)).is_some()
    }

    pub(super) fn give(&self, bytes: usize) {
        self.0.set(self.0.get() + bytes);
    }

    pub(super) fn charge(&self, bytes: usize) -> Option<Charge> {
        self.take(bytes).then(|| Charge(self.clone(), bytes))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.give(self.1);
    }
}
