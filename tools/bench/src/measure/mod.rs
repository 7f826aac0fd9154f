//! What is counted while jobs run. `run` fills it in, and `report` reads it.

pub(crate) mod meter;
mod outcome;
mod steady;
mod usage;

pub(crate) use self::outcome::Outcome;
pub(crate) use self::steady::Steadiness;
pub(crate) use self::usage::Usage;
