//! Volumes: the data path between hosts and drives.

mod request;

pub use request::{Backend, Done, MAX_TRANSFER, Request, RequestError, RequestKind, VolumeHandle};
