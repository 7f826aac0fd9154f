//! DMA memory: one [`Arena`] per process, carved into a [`Pool`] per core, which lends [`Buf`]s.
//!
//! A [`Buf`] has one holder. To have several drives read it, make it a [`SharedBuf`]; to have
//! several fill it, a [`SplitBuf`].

mod arena;
mod block;
mod buf;
mod io_addresses;
mod pool;
mod split;

pub use arena::{Arena, Backing};
pub use buf::{Buf, SharedBuf};
pub use pool::Pool;
pub use split::SplitBuf;

/// Every buffer starts on a multiple of this, and takes a power-of-two number of them.
pub const PAGE: usize = 4096;

/// The largest buffer that a pool lends.
pub const MAX_BUF: usize = 1 << 20;
