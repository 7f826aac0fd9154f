//! Volumes: the data path between hosts and drives. Each poller runs one [`Engine`].

pub mod channel;
mod confirm;
mod counters;
mod drive_exports;
mod engine;
mod executor;
mod fifo;
mod gather;
mod journal;
mod local;
mod locks;
pub mod ports;
mod read;
pub mod regions;
mod repair;
mod request;
mod requests;
mod scrub;
mod task;
mod view;
mod write;

pub use counters::VolumeCounters;
pub use drive_exports::LentPort;
pub use engine::{Engine, Limits, PollerLink};
pub use request::{Backend, Done, MAX_TRANSFER, Request, RequestError, RequestKind, VolumeHandle};
pub use scrub::scrub_len;
pub use view::{MemberView, View};
