//! Background work that the control core hands to the pollers, a band at a time.

pub mod resync;
pub mod scrub;
