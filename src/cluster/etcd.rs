//! etcd's key-value service, through its JSON gateway.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Entry, Registers};

const MAX_ANSWER: u64 = 4 << 20;
const ADVICE: &str = "check that etcd 3.4 or later serves clients there";

#[derive(Debug, thiserror::Error)]
pub enum EtcdError {
    #[error("{url}: {error}; {ADVICE}")]
    Http { url: String, error: ureq::Error },
    #[error("{url}: {error}; {ADVICE}")]
    NotJson { url: String, error: serde_json::Error },
    #[error("{url}: the answer has no header; {ADVICE}")]
    NoHeader { url: String },
    #[error("{url}: {message:.200}; see etcd's log, and `etcdctl alarm list` if it is full")]
    Refused { url: String, message: String },
    #[error("etcd's answer is malformed")]
    Malformed,
}

pub struct Etcd {
    agent: ureq::Agent,
    urls: Vec<String>,
    /// Moves on to the next URL at each failure.
    failures: AtomicUsize,
    prefix: String,
}

impl Etcd {
    /// `None` without `urls`.
    pub fn new(urls: &[String], cluster: &str, patience: Duration) -> Option<Self> {
        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0);
        let config = config.http_status_as_error(false);
        (!urls.is_empty()).then(|| Self {
            agent: config.timeout_global(Some(patience)).build().into(),
            urls: urls.iter().map(|url| url.trim_end_matches('/').into()).collect(),
            failures: AtomicUsize::new(0),
            prefix: format!("ballast/{cluster}/"),
        })
    }

    fn key(&self, key: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{key}", self.prefix))
    }

    fn call(&self, method: &str, body: &Value) -> Result<Value, EtcdError> {
        let failures = self.failures.load(Relaxed);
        self.call_at(&self.urls[failures % self.urls.len()], method, body)
            .inspect_err(|_| self.failures.store(failures + 1, Relaxed))
    }

    fn call_at(&self, url: &str, method: &str, body: &Value) -> Result<Value, EtcdError> {
        let answer = self.agent.post(format!("{url}/v3/kv/{method}")).send(body.to_string());
        let bytes = answer
            .and_then(|answer| {
                answer.into_body().into_with_config().limit(MAX_ANSWER).read_to_vec()
            })
            .map_err(|error| EtcdError::Http { url: url.into(), error })?;
        let answer: Value = serde_json::from_slice(&bytes)
            .map_err(|error| EtcdError::NotJson { url: url.into(), error })?;
        match answer["message"].as_str() {
            _ if answer["header"].is_object() => Ok(answer),
            Some(message) => Err(EtcdError::Refused { url: url.into(), message: message.into() }),
            None => Err(EtcdError::NoHeader { url: url.into() }),
        }
    }

    /// A transaction that stores `value` if every comparison holds.
    fn put_if(&self, key: &str, value: &[u8], compare: &[Value]) -> Result<Value, EtcdError> {
        let put = json!({ "key": self.key(key), "value": BASE64_STANDARD.encode(value) });
        self.call("txn", &json!({ "compare": compare, "success": [{ "request_put": put }] }))
    }
}

fn cluster_id(answer: &Value) -> u64 {
    answer["header"]["cluster_id"].as_str().and_then(|id| id.parse().ok()).unwrap_or(0)
}

fn entry(answer: Value) -> Result<Entry, EtcdError> {
    let decode = |pair: &Value| BASE64_STANDARD.decode(pair["value"].as_str().unwrap_or_default());
    let value = answer["kvs"].get(0).map(decode).transpose();
    Ok(Entry { value: value.or(Err(EtcdError::Malformed))?, store: cluster_id(&answer) })
}

impl Registers for Etcd {
    type Error = EtcdError;

    fn get(&self, key: &str) -> Result<Entry, EtcdError> {
        entry(self.call("range", &json!({ "key": self.key(key) }))?)
    }

    fn get_from_each(&self, key: &str) -> Vec<Entry> {
        let range = json!({ "key": self.key(key) });
        let get = |url: &String| self.call_at(url, "range", &range).and_then(entry).ok();
        self.urls.iter().filter(|_| self.urls.len() > 1).filter_map(get).collect()
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), EtcdError> {
        self.put_if(key, value, &[]).map(drop)
    }

    /// Compares values, as a revision means something else in another etcd or a restored one.
    fn swap(&self, key: &str, old: &Entry, value: &[u8]) -> Result<bool, EtcdError> {
        let mut unchanged = match &old.value {
            Some(old) => json!({ "target": "VALUE", "value": BASE64_STANDARD.encode(old) }),
            None => json!({ "target": "MOD", "mod_revision": "0" }),
        };
        (unchanged["key"], unchanged["result"]) = (self.key(key).into(), "EQUAL".into());
        let answer = self.put_if(key, value, &[unchanged])?;
        Ok(answer["succeeded"] == true && cluster_id(&answer) == old.store)
    }

    /// etcd logs a transaction, and checks it against its quota, even if the comparison fails, as
    /// this one always does. So the probe meets what a write would, and takes no space.
    fn probe(&self, key: &str) -> Result<(), EtcdError> {
        let never =
            json!({ "key": self.key(key), "target": "MOD", "result": "LESS", "mod_revision": "0" });
        self.put_if(key, &[], &[never]).map(drop)
    }

    fn random_uuid(&self) -> Uuid {
        Uuid::new_v4()
    }
}
