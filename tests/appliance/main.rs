//! Runs the real binary as an operator would, with a host on NVMe/TCP.

mod access;
mod drives;
mod harness;
mod host;
mod identity;
mod isolation;
mod monitoring;
mod mounts;
mod serving;
mod slow;
mod socket;
mod survival;
mod terminal;
mod troubles;
mod volumes;
