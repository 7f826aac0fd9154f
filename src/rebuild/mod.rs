//! When to rebuild, onto what, and ahead of whom: pure, deterministic policies.
//!
//! The control core describes the appliance in a [`Topology`], asks, and does the I/O itself.
//!
//! | Question | Call |
//! | --- | --- |
//! | Which missing drives are dead, and why not yet? | [`Waits::judge`], every cycle |
//! | Which volumes rebuild now, and who goes first? | [`arbitrate`], every cycle |
//! | Does a drive that returns keep its place? | [`Race::between`] |
//! | What would an outage cost? | [`Waits::maintenance_impact`], then [`Waits::maintain`] |
//! | Where do new members go? | [`Placer::volume`], [`Placer::plex`], [`Placer::replacement`] |
//! | Is this placement safe? | [`Placer::warnings`] |
//! | May this drive be taken away? | [`Topology::check_dispensable`] |
//!
//! [`Waits`] is the only state. Its times are on the wall clock, so that they outlast a restart.

mod arbitration;
mod binomial;
mod correlation;
mod domains;
mod error;
mod maintenance;
mod margin;
mod placement;
mod policy;
mod race;
mod topology;
mod waiting;

pub use arbitration::{Arbitration, arbitrate};
pub use error::{BadHostShare, BadRebuildSetting, Indispensable, PlacementError, UnknownDomain};
pub use maintenance::{Impact, known_domains};
pub use margin::margin;
pub use placement::Placer;
pub use policy::{HostShare, RebuildPolicy, Scope};
pub use race::Race;
pub use topology::{DriveFacts, Hardware, MemberFacts, Topology, VolumeFacts};
pub use waiting::{Verdict, Waits};
