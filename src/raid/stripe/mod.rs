//! The steps on one locked band that reads, writes and repair share.

mod coding;
mod gather;
pub mod steering;
mod store;
