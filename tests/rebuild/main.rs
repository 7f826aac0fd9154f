//! The rebuild policies, driven as the control core drives them.

mod arbitration;
#[path = "../../benches/year/fleet.rs"]
mod fleet;
#[path = "../../benches/year/incidents.rs"]
mod incidents;
mod maintenance;
mod placement;
mod settings;
mod site;
mod waiting;
mod year;
