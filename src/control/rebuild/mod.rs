//! When members are replaced, and whose rebuild goes first. The policies are in `crate::rebuild`.

mod scheduler;

pub use scheduler::{Initiator, Rebuild};
