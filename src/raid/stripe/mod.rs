//! The steps on one locked band that reads, writes and repair share.

mod coding;
pub mod gather;
mod store;
