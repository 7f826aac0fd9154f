//! A value that changes seldom, and to which tasks hold references while they wait.

use std::cell::OnceCell;
use std::ops::Deref;

use crate::api::CallError;
use crate::control::base::refuse;

/// Every version is kept until the process ends, so their number is bounded.
const MAX_VERSIONS: usize = 256;

/// It dereferences to its latest version. A reference to an earlier one stays valid.
pub struct Revisable<T> {
    value: T,
    next: OnceCell<Box<Self>>,
}

impl<T> Revisable<T> {
    pub fn new(value: T) -> Self {
        Self { value, next: OnceCell::new() }
    }

    fn versions(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |version| version.next.get().map(Box::as_ref))
    }

    fn latest(&self) -> &Self {
        self.versions().last().unwrap_or(self)
    }

    pub fn revise(&self, value: T) -> Result<(), CallError> {
        if self.versions().count() == MAX_VERSIONS {
            return refuse("that has been changed too often since the start; restart first".into());
        }
        self.latest().next.get_or_init(|| Box::new(Self::new(value)));
        Ok(())
    }
}

impl<T> Deref for Revisable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.latest().value
    }
}
