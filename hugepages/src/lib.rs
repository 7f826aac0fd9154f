//! DMA memory: one [`Arena`] per process, carved into a [`Pool`] per core, which lends [`Buf`]s.

mod arena;
mod buf;
mod pool;

pub use arena::{Arena, Backing};
pub use buf::Buf;
pub use pool::Pool;

/// Every buffer starts on a multiple of this, and takes a power-of-two number of them.
pub const PAGE: usize = 4096;

/// The largest buffer that a pool lends.
pub const MAX_BUF: usize = 1 << 20;
