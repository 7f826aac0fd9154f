//! The load generator from its command line, against fio, Chromium and drives that go wrong.

mod fio;
mod input;
mod page;
mod rig;
mod running;
mod verify;
