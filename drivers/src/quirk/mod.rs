//! The ways in which drives depart from the NVMe specification, and which drives do.

mod set;
mod table;

pub(crate) use self::set::Quirks;
pub use self::set::{Quirk, QuirkChange, UnknownQuirk};
pub(crate) use self::table::{of_pci_device, of_target};
