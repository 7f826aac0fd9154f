//! The control core: drives' states, labels, volumes' records and the operator's calls.
//!
//! It is single-threaded and never blocks. Time, drives and `state_dir` come in through
//! [`Platform`] and [`Control::turn`], so the simulator runs it as it is.

mod calls;
mod catalog;
mod cluster;
mod discovery;
mod drive;
mod drive_calls;
mod duplicates;
mod events;
mod failures;
mod handle;
mod inspect;
mod io;
mod labels;
mod node;
mod picture;
mod platform;
mod reclaim;
mod reconcile;
mod records;
mod runtime;
mod saving;
mod scheduler;
mod status;
mod survey;
mod traces;
mod volatile;
mod volume;
mod volume_calls;
mod wall_clock;

pub use handle::{Control, Setup};
pub use inspect::inspect;
pub use node::Surroundings;
pub use platform::Platform;
pub(crate) use records::Records;
pub use volume::Sizing;
