//! The witness: a voter that keeps its promises in any store that can compare and swap.

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::voter::{self, Motion};
use super::{Answer, AskError, Expected, Known, Reply, Request};
use crate::format::group_record::Promise;

const ATTEMPTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub value: Option<Vec<u8>>,
    /// What the store that answered calls itself. Two stores may well use the same number.
    pub store: u64,
}

pub trait Registers {
    type Error: std::error::Error + Send + Sync + 'static;

    fn get(&self, key: &str) -> Result<Entry, Self::Error>;

    /// If the store has several addresses, the answer of each that gives one.
    fn get_from_each(&self, key: &str) -> Vec<Entry>;

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Self::Error>;

    /// Stores `value` only if the key is still as in `old`, and says whether it surely did.
    fn swap(&self, key: &str, old: &Entry, value: &[u8]) -> Result<bool, Self::Error>;

    /// Fails if a write would, and changes nothing.
    fn probe(&self, key: &str) -> Result<(), Self::Error>;

    fn random_uuid(&self) -> Uuid;
}

/// May block.
pub fn witness(store: &impl Registers, request: Request) -> Answer {
    match request {
        Request::Look { group, for_heartbeat, known } => {
            look(store, &group, for_heartbeat, &known.unwrap_or_default())
        }
        Request::Post { group, heartbeat } => {
            let stored = store.put(&heartbeat_key(&group), &json(&heartbeat));
            stored.map(|()| Reply::Done).map_err(AskError::of_store)
        }
        Request::Probe { group } => probe(store, &promise_key(&group)),
        Request::Claim { group, ballot, expected } => {
            vote(store, &group, &Motion::Claim(ballot), &expected.unwrap_or_default())
        }
        Request::File { group, group_record, expected } => {
            vote(store, &group, &Motion::File(group_record), &expected.unwrap_or_default())
        }
        _ => Err(AskError::NotForWitness),
    }
}

// The keys keep the names that the first release gave them.
fn heartbeat_key(group: &str) -> String {
    format!("{group}/pulse")
}

fn promise_key(group: &str) -> String {
    format!("{group}/deed")
}

fn look(store: &impl Registers, group: &str, for_heartbeat: bool, known: &Known) -> Answer {
    let promise = change(store, group, |promise| {
        if promise.has_regressed(&known.seen) {
            promise.incarnation = store.random_uuid();
        }
        promise.clone()
    })?;
    let key = heartbeat_key(group);
    let get = || store.get(&key).map_err(AskError::of_store);
    // Something else under this key is no sign of life, and must not stand in a takeover's way.
    let heartbeat = if for_heartbeat { parse(&key, &get()?).unwrap_or(None) } else { None };
    Ok(Reply::Seen {
        report: Some(voter::report(&promise, known)),
        ballot: promise.ballot,
        heartbeat,
    })
}

fn vote(store: &impl Registers, group: &str, motion: &Motion, expected: &Expected) -> Answer {
    change(store, group, |promise| {
        if voter::is_taken(&promise.group_record, &expected.lineage) {
            return Reply::Refused(voter::FOREIGN.into());
        }
        voter::vote(promise, motion, Some(expected), store.random_uuid())
    })
}

fn probe(store: &impl Registers, key: &str) -> Answer {
    store.probe(key).map_err(AskError::of_store)?;
    let incarnation =
        |entry: &Entry| read_promise(key, entry).map(|promise| promise.incarnation).ok();
    let entries = store.get_from_each(key);
    let is_one = entries.windows(2).all(|pair| incarnation(&pair[0]) == incarnation(&pair[1]));
    Ok(if is_one { Reply::Done } else { Reply::Refused("its addresses disagree".into()) })
}

fn change<T>(
    store: &impl Registers,
    group: &str,
    apply: impl Fn(&mut Promise) -> T,
) -> Result<T, AskError> {
    let key = promise_key(group);
    for _ in 0..ATTEMPTS {
        let entry = store.get(&key).map_err(AskError::of_store)?;
        let before = read_promise(&key, &entry)?;
        let mut promise = before.clone();
        let outcome = apply(&mut promise);
        let swap = |promise| store.swap(&key, &entry, &json(&bind(promise, entry.store)));
        if promise == before || swap(promise).map_err(AskError::of_store)? {
            return Ok(outcome);
        }
    }
    Err(AskError::Contended { key })
}

fn read_promise(key: &str, entry: &Entry) -> Result<Promise, AskError> {
    Ok(bind(parse(key, entry)?.unwrap_or_default(), entry.store))
}

/// Mixes the store's number into the incarnation, or takes it out again. A promise that is copied
/// into a store of another number thereby becomes another incarnation.
fn bind(mut promise: Promise, store: u64) -> Promise {
    if !promise.incarnation.is_nil() {
        promise.incarnation = Uuid::from_u128(promise.incarnation.as_u128() ^ u128::from(store));
    }
    promise
}

fn parse<T: DeserializeOwned>(key: &str, entry: &Entry) -> Result<Option<T>, AskError> {
    let value = entry.value.as_deref().map(serde_json::from_slice).transpose();
    value.map_err(|_| AskError::ForeignValue { key: key.into() })
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("promises and heartbeats are plain data")
}
