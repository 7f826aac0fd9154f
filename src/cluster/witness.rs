//! The witness as a keeper of deeds, on any store that can compare and swap.

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::voter::{self, Motion};
use super::{Answer, Expected, Known, Reply, Request};
use crate::format::ledger::Deed;

const ATTEMPTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub value: Option<Vec<u8>>,
    /// What the store that answered calls itself. Two stores may well use the same number.
    pub store: u64,
}

pub trait Registers {
    fn get(&self, key: &str) -> Result<Entry, String>;

    /// If the store has several addresses, the answer of each that gives one.
    fn get_from_each(&self, key: &str) -> Vec<Entry>;

    fn put(&self, key: &str, value: &[u8]) -> Result<(), String>;

    /// Stores `value` only if the key is still as in `old`, and says whether it surely did.
    fn swap(&self, key: &str, old: &Entry, value: &[u8]) -> Result<bool, String>;

    /// Fails if a write would, and changes nothing.
    fn probe(&self, key: &str) -> Result<(), String>;

    fn random_uuid(&self) -> Uuid;
}

/// May block.
pub fn witness(store: &impl Registers, request: Request) -> Answer {
    match request {
        Request::Look { estate, for_pulse, known } => {
            look(store, &estate, for_pulse, &known.unwrap_or_default())
        }
        Request::Post { estate, pulse } => {
            store.put(&format!("{estate}/pulse"), &json(&pulse)).map(|()| Reply::Done)
        }
        Request::Probe { estate } => probe(store, &deed_key(&estate)),
        Request::Claim { estate, title, expected } => {
            vote(store, &estate, &Motion::Claim(title), &expected.unwrap_or_default())
        }
        Request::File { estate, ledger, expected } => {
            vote(store, &estate, &Motion::File(ledger), &expected.unwrap_or_default())
        }
        _ => Err("a witness only keeps deeds".into()),
    }
}

fn deed_key(estate: &str) -> String {
    format!("{estate}/deed")
}

fn look(store: &impl Registers, estate: &str, for_pulse: bool, known: &Known) -> Answer {
    let deed = change(store, estate, |deed| {
        if deed.has_regressed(&known.seen) {
            deed.incarnation = store.random_uuid();
        }
        deed.clone()
    })?;
    let key = format!("{estate}/pulse");
    // Something else under this key is no sign of life, and must not stand in a takeover's way.
    let pulse = if for_pulse { parse(&key, &store.get(&key)?).unwrap_or(None) } else { None };
    Ok(Reply::Seen { report: Some(voter::report(&deed, known)), title: deed.title, pulse })
}

fn vote(store: &impl Registers, estate: &str, motion: &Motion, expected: &Expected) -> Answer {
    change(store, estate, |deed| {
        if voter::is_taken(&deed.ledger, &expected.lineage) {
            return Reply::Refused(voter::FOREIGN.into());
        }
        voter::vote(deed, motion, Some(expected), store.random_uuid())
    })
}

fn probe(store: &impl Registers, key: &str) -> Answer {
    store.probe(key)?;
    let incarnation = |entry: &Entry| read_deed(key, entry).map(|deed| deed.incarnation).ok();
    let entries = store.get_from_each(key);
    let is_one = entries.windows(2).all(|pair| incarnation(&pair[0]) == incarnation(&pair[1]));
    Ok(if is_one { Reply::Done } else { Reply::Refused("its addresses disagree".into()) })
}

fn change<T>(
    store: &impl Registers,
    estate: &str,
    apply: impl Fn(&mut Deed) -> T,
) -> Result<T, String> {
    let key = deed_key(estate);
    for _ in 0..ATTEMPTS {
        let entry = store.get(&key)?;
        let before = read_deed(&key, &entry)?;
        let mut deed = before.clone();
        let outcome = apply(&mut deed);
        if deed == before || store.swap(&key, &entry, &json(&bind(deed, entry.store)))? {
            return Ok(outcome);
        }
    }
    Err(format!("{key} keeps changing"))
}

fn read_deed(key: &str, entry: &Entry) -> Result<Deed, String> {
    Ok(bind(parse(key, entry)?.unwrap_or_default(), entry.store))
}

/// Mixes the store's number into the incarnation, or takes it out again. A deed that is copied into
/// a store of another number thereby becomes another incarnation.
fn bind(mut deed: Deed, store: u64) -> Deed {
    if !deed.incarnation.is_nil() {
        deed.incarnation = Uuid::from_u128(deed.incarnation.as_u128() ^ u128::from(store));
    }
    deed
}

fn parse<T: DeserializeOwned>(key: &str, entry: &Entry) -> Result<Option<T>, String> {
    let value = entry.value.as_deref().map(serde_json::from_slice).transpose();
    value.map_err(|_| format!("{key} holds something else; delete that key"))
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("deeds and pulses are plain data")
}
