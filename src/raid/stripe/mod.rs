//! The steps on one locked band that reads, writes and repair share.

mod coding;
mod gather;
pub mod leaf;
mod new_sums;
pub mod steering;
mod store;
pub mod verify;

pub use new_sums::learn_sums;
