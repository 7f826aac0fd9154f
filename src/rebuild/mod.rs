//! When to rebuild, onto what, and ahead of whom: pure, deterministic policies.

mod margin;
mod policy;

pub use margin::margin;
pub use policy::{HostShare, RebuildPolicy, Scope};
