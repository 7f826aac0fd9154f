//! Volumes: the data path between hosts and drives. Each poller runs one [`Engine`].

mod confirm;
mod counters;
mod engine;
mod executor;
mod fifo;
mod gather;
mod geometry;
mod journal;
mod loans;
mod local;
mod locks;
mod lost;
pub mod mailbox;
mod mend;
pub mod ports;
mod read;
pub mod regions;
mod request;
mod requests;
mod scrub;
mod task;
mod view;
mod write;

pub use counters::VolumeCounters;
pub use engine::{Engine, Limits, PollerLink};
pub use geometry::{Band, Geometry, MAX_CHUNK, MAX_MEMBERS, MAX_WIDTH, Members, Piece, UNIT, bits};
pub use loans::LentPort;
pub use lost::LostRanges;
pub use request::{Backend, Done, MAX_TRANSFER, Request, RequestError, RequestKind, VolumeHandle};
pub use scrub::scrub_len;
pub use view::{Extent, MemberView, View, drive_offset};
