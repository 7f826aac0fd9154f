//! The witness as a keeper of deeds, on any store that can compare and swap.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Answer, Reply, Request};
use crate::format::ledger::{Deed, Title};

const ATTEMPTS: usize = 4;

pub trait Registers {
    /// The value, with a revision that is 0 if there is none.
    fn get(&self, key: &str) -> Result<(Option<Vec<u8>>, u64), String>;

    /// Says whether it was stored: always, or only if the key still has this revision.
    fn put(&self, key: &str, value: &[u8], if_revision: Option<u64>) -> Result<bool, String>;
}

/// May block.
pub fn witness(store: &impl Registers, request: Request) -> Answer {
    match request {
        Request::Look { estate, for_pulse } => {
            let (deed, _) = get::<Deed>(store, &format!("{estate}/deed"))?;
            let pulse = if for_pulse { get(store, &format!("{estate}/pulse"))?.0 } else { None };
            Ok(Reply::Seen { title: deed.unwrap_or_default().title, pulse })
        }
        Request::Post { estate, pulse } => {
            store.put(&format!("{estate}/pulse"), &json(&pulse), None).map(|_| Reply::Done)
        }
        Request::Claim { estate, title } => {
            change(store, &estate, &title, |deed| Reply::Granted(deed.ledger.clone()))
        }
        Request::File { estate, ledger } => change(store, &estate, &ledger.edition.title, |deed| {
            deed.file(ledger.clone());
            Reply::Done
        }),
        _ => Err("a witness only keeps deeds".into()),
    }
}

fn change(
    store: &impl Registers,
    estate: &str,
    title: &Title,
    apply: impl Fn(&mut Deed) -> Reply,
) -> Answer {
    let key = format!("{estate}/deed");
    for _ in 0..ATTEMPTS {
        let (deed, revision) = get::<Deed>(store, &key)?;
        let mut deed = deed.unwrap_or_default();
        if let Err(higher) = deed.admit(title) {
            return Ok(Reply::Outranked(higher));
        }
        let reply = apply(&mut deed);
        if store.put(&key, &json(&deed), Some(revision))? {
            return Ok(reply);
        }
    }
    Err(format!("{key} keeps changing"))
}

fn get<T: DeserializeOwned>(store: &impl Registers, key: &str) -> Result<(Option<T>, u64), String> {
    let (value, revision) = store.get(key)?;
    let value = value.map(|bytes| serde_json::from_slice(&bytes)).transpose();
    Ok((value.map_err(|_| format!("{key} holds something else; delete that key"))?, revision))
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("deeds and pulses are plain data")
}
