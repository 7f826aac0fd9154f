//! What every owner uses: tasks, clocks, events, the pollers, and the records in `state_dir`.

mod advice;
mod context;
mod events;
mod failures;
mod hook;
mod platform;
mod pollers;
mod records;
mod runtime;
mod saving;
mod store;
mod wall_clock;

pub use advice::{Answer, ask, refuse, split_advice, with_warnings};
pub use context::Context;
pub use failures::AreaRecords;
pub use hook::Hook;
pub use platform::Platform;
pub use pollers::Pollers;
pub use records::{DriveHistory, Records, RecordsError};
pub use runtime::{Guard, Task, join_all};
pub use saving::VoteNeed;
pub use store::{Replication, Store, UnsavedVote};
