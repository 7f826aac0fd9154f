//! A table of fixed capacity whose keys are small numbers.

use std::ops::{Index, IndexMut, Range};

pub struct Slab<T> {
    entries: Vec<Option<T>>,
    /// Last in, first out, so that a light load stays within a few cache lines.
    free: Vec<u16>,
    capacity: usize,
}

impl<T> Slab<T> {
    pub fn new(capacity: usize) -> Self {
        assert!(capacity <= usize::from(u16::MAX));
        Self { entries: Vec::with_capacity(capacity), free: Vec::with_capacity(capacity), capacity }
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.capacity - self.entries.len() + self.free.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.len() == self.free.len()
    }

    /// The caller has checked [`Self::room`].
    #[inline]
    pub fn insert(&mut self, value: T) -> u16 {
        if let Some(key) = self.free.pop() {
            self.entries[usize::from(key)] = Some(value);
            return key;
        }
        assert!(self.entries.len() < self.capacity, "the table is full");
        self.entries.push(Some(value));
        (self.entries.len() - 1) as u16
    }

    /// For keys that come from a peer.
    #[inline]
    pub fn get_mut(&mut self, key: u16) -> Option<&mut T> {
        self.entries.get_mut(usize::from(key))?.as_mut()
    }

    /// Every key in use is in this range.
    pub fn keys(&self) -> Range<u16> {
        0..self.entries.len() as u16
    }

    /// The key of the first value that is `wanted`.
    pub(crate) fn position(&self, wanted: impl Fn(&T) -> bool) -> Option<u16> {
        self.keys().find(|&key| self.entries[usize::from(key)].as_ref().is_some_and(&wanted))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().flatten()
    }

    #[inline]
    pub fn remove(&mut self, key: u16) -> T {
        self.free.push(key);
        self.entries[usize::from(key)].take().expect("the key is in use")
    }
}

impl<T> Index<u16> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, key: u16) -> &T {
        self.entries[usize::from(key)].as_ref().expect("the key is in use")
    }
}

impl<T> IndexMut<u16> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, key: u16) -> &mut T {
        self.entries[usize::from(key)].as_mut().expect("the key is in use")
    }
}
