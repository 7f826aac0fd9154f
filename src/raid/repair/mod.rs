//! Background work that the control core hands to the pollers, a band at a time.

mod judge;
pub mod resync;
mod sample;
pub mod scrub;
