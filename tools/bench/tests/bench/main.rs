//! The load generator from its command line, against fio, Chromium and drives that go wrong.

mod data;
mod files;
mod fio;
mod flags;
mod input;
mod pacing;
mod page;
mod rig;
mod running;
mod verify;
