//! Runs the real binary as an operator would, with a host on NVMe/TCP.

mod access;
mod drive_test;
mod drives;
mod harness;
mod host;
mod identity;
mod isolation;
mod memory_drives;
mod monitoring;
mod mounts;
mod remote;
mod scrub;
mod serving;
mod slow;
mod socket;
mod survival;
mod terminal;
mod troubles;
mod volumes;
