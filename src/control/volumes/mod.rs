//! The volumes: finding, creating and placing them, and telling hosts of them.

mod catalog;
mod caveats;
mod conversion;
mod create;
mod discovery;
mod inventory;
mod placement;
mod reclaim;
mod sizing;
mod table;
mod traces;
mod volatile;
mod volume;

pub use conversion::{conversion_space, convert};
pub use create::MAX_VOLUMES;
pub use discovery::SURVEY_PATIENCE;
pub use inventory::{Inventory, Placed, former};
pub use placement::WRONG_PATH;
pub use sizing::Sizing;
pub use table::{NothingToServe, Partner, Volumes};
pub use traces::spread_traces;
pub use volatile::{volatile_warning, with_volatile_warning};
pub use volume::{
    NewMember, ScrubOrder, State, SumsMemory, Volume, area_bytes, can_scrub, cancel_replacement,
    confirm_replacement, diff, margin_of, order_scrub, plan_growth, set_scrub_every,
    since_last_scrub, split_plex,
};
