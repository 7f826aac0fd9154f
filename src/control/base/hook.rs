//! The one way in which an owner calls another that lies above it.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

/// A trait that a lower owner defines and a higher one implements. The reference is weak, so that
/// the two do not keep each other alive.
pub struct Hook<T: ?Sized>(RefCell<Option<Weak<T>>>);

impl<T: ?Sized> Default for Hook<T> {
    fn default() -> Self {
        Self(RefCell::new(None))
    }
}

impl<T: ?Sized> Hook<T> {
    pub fn set(&self, target: &Rc<T>) {
        self.0.replace(Some(Rc::downgrade(target)));
    }

    pub fn get(&self) -> Option<Rc<T>> {
        self.0.borrow().as_ref()?.upgrade()
    }
}
