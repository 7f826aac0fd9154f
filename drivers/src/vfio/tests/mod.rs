//! The whole driver against a model of a controller, for what QEMU's controller will not do.

mod faults;
mod firmware;
mod model;
mod namespaces;
mod quirks;
mod rig;
