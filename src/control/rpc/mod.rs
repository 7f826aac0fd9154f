//! The operator's calls. A new one is a variant of `api::Call` and an arm in `dispatch`.

mod dispatch;
mod drive_calls;
mod owners;
mod status;
mod volume_calls;
mod volume_status;

pub use owners::{Rpc, Surroundings};
