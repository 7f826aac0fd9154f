//! Two real processes, with links that can be cut and a real etcd. See `docs/cluster.md`.

#[expect(dead_code, reason = "it also serves the tests of a single appliance")]
#[path = "../appliance/harness.rs"]
mod harness;
#[path = "../appliance/host.rs"]
#[expect(dead_code, reason = "it also serves the tests of a single appliance")]
mod host;

mod bad_input;
mod disaster;
mod etcd;
mod failures;
mod links;
mod pair;
mod stalls;
mod upgrade;
mod voters;
