//! etcd's key-value service, through its JSON gateway.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::Registers;

const MAX_ANSWER: u64 = 4 << 20;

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

    fn call(&self, method: &str, body: &Value) -> Result<Value, String> {
        let failures = self.failures.load(Relaxed);
        let url = &self.urls[failures % self.urls.len()];
        let answer = self.agent.post(format!("{url}/v3/kv/{method}")).send(body.to_string());
        answer
            .and_then(|answer| {
                answer.into_body().into_with_config().limit(MAX_ANSWER).read_to_vec()
            })
            .map_err(|error| error.to_string())
            .and_then(|bytes| serde_json::from_slice(&bytes).map_err(|error| error.to_string()))
            .and_then(|answer: Value| {
                let is_etcd = answer["header"].is_object();
                is_etcd.then_some(answer).ok_or("the answer has no header".into())
            })
            .map_err(|why| {
                self.failures.store(failures + 1, Relaxed);
                format!("{url}: {why}; check that etcd 3.4 or later serves clients there")
            })
    }
}

impl Registers for Etcd {
    fn get(&self, key: &str) -> Result<(Option<Vec<u8>>, u64), String> {
        let answer = self.call("range", &json!({ "key": self.key(key) }))?;
        let Some(pair) = answer["kvs"].get(0) else { return Ok((None, 0)) };
        let value = BASE64_STANDARD.decode(pair["value"].as_str().unwrap_or_default()).ok();
        let revision = pair["mod_revision"].as_str().and_then(|text| text.parse().ok());
        let (value, revision) = value.zip(revision).ok_or("etcd's answer is malformed")?;
        Ok((Some(value), revision))
    }

    fn put(&self, key: &str, value: &[u8], if_revision: Option<u64>) -> Result<bool, String> {
        let key = self.key(key);
        let unchanged = |revision: u64| json!({ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string() });
        let compare: Vec<Value> = if_revision.map(unchanged).into_iter().collect();
        let put = json!({ "request_put": { "key": key, "value": BASE64_STANDARD.encode(value) } });
        Ok(self.call("txn", &json!({ "compare": compare, "success": [put] }))?["succeeded"] == true)
    }
}
