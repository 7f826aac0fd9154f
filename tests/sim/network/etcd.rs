//! A simulated etcd. All of them call themselves the same, as real ones with the same flags do.

use std::cell::RefCell;
use std::collections::BTreeMap;

use ballast::cluster::{Entry, Registers};
use fastrand::Rng;
use uuid::Uuid;

pub type Keys = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
pub struct Etcd {
    pub keys: RefCell<Keys>,
    /// It is over its quota, so it only reads.
    pub is_full: bool,
    rng: RefCell<Rng>,
}

impl Etcd {
    pub fn new(rng: Rng) -> Self {
        Self { keys: RefCell::default(), is_full: false, rng: RefCell::new(rng) }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("database space exceeded")]
pub struct Full;

impl Registers for Etcd {
    type Error = Full;

    fn get(&self, key: &str) -> Result<Entry, Full> {
        Ok(Entry { value: self.keys.borrow().get(key).cloned(), store: 7 })
    }

    fn get_from_each(&self, _key: &str) -> Vec<Entry> {
        Vec::new()
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Full> {
        self.probe(key).map(|()| drop(self.keys.borrow_mut().insert(key.into(), value.into())))
    }

    fn swap(&self, key: &str, old: &Entry, value: &[u8]) -> Result<bool, Full> {
        if self.get(key)? == *old { self.put(key, value).map(|()| true) } else { Ok(false) }
    }

    fn probe(&self, _key: &str) -> Result<(), Full> {
        if self.is_full { Err(Full) } else { Ok(()) }
    }

    fn random_uuid(&self) -> Uuid {
        Uuid::from_u128(self.rng.borrow_mut().u128(..))
    }
}
