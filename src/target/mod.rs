//! The NVMe/TCP target.

mod catalog;

pub use catalog::{
    Access, AllowedHost, AnaState, Catalog, Condition, Export, Health, ReservationChange,
};
