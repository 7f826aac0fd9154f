//! The real gates and monitor, on virtual time, over models of drives.

mod backoff;
mod gate;
mod model;
mod outliers;
mod rig;
mod shares;
mod stalls;
mod states;
