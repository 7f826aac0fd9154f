//! Buffers: bytes that one holder may change, and bytes that many may read.
//!
//! Both rest on one rule: while a reference that is not *frozen* exists, no other reference reads
//! or writes its bytes. The holder of a block's last reference may always unfreeze it.

use std::fmt::{self, Debug, Formatter};
use std::ops::{Deref, DerefMut, Range};

use crate::block::BlockRef;

/// A range of DMA memory. Its block returns to the pool, from any thread, when the last reference
/// is dropped, so a driver that holds a buffer keeps it from being reused under a running command.
/// A new buffer holds whatever its last user left.
///
/// Nobody else can reach its bytes, and it cannot be cloned:
///
/// ```compile_fail,E0277
/// fn twice(buf: &ballast_hugepages::Buf) -> ballast_hugepages::Buf {
///     Clone::clone(buf)
/// }
/// ```
///
/// The exception is a buffer that has been [shared](Self::share), or made from a [`SharedBuf`] to
/// travel in a write command. That one is read-only for as long as its block has other references.
///
/// # Panics
/// Changing the bytes of a buffer that is not [writable](Self::is_writable) panics.
pub struct Buf(pub(crate) BlockRef);

impl Buf {
    /// Gives up the right to change these bytes, so that many can read them.
    ///
    /// ```compile_fail,E0382
    /// fn change_later(mut buf: ballast_hugepages::Buf) -> ballast_hugepages::SharedBuf {
    ///     let shared = buf.freeze();
    ///     buf.fill(0);
    ///     shared
    /// }
    /// ```
    #[inline]
    pub fn freeze(mut self) -> SharedBuf {
        self.0.frozen = true;
        SharedBuf(self.0)
    }

    /// Lets others read `range`. All of this buffer is read-only until they have dropped it.
    #[inline]
    pub fn share(&mut self, range: Range<usize>) -> SharedBuf {
        self.0.frozen = true;
        SharedBuf(self.0.slice(range))
    }

    /// Whether its holder may change its bytes, or have a device do so.
    #[inline]
    pub fn is_writable(&self) -> bool {
        !self.0.frozen || self.0.is_last()
    }

    /// Shrinks this buffer to `range` of its bytes.
    #[inline]
    pub fn narrow(mut self, range: Range<usize>) -> Self {
        self.0.narrow(range);
        self
    }

    /// The address of the first byte, for the kernel.
    #[inline]
    pub fn address(&self) -> *mut u8 {
        self.0.address()
    }

    /// The address of the first byte, for a device that has the arena mapped.
    #[inline]
    pub fn io_address(&self) -> u64 {
        self.0.io_address()
    }

    #[cold]
    fn thaw(&mut self) {
        assert!(self.0.is_last(), "a buffer cannot be changed while its bytes are shared");
        self.0.frozen = false;
    }
}

impl Deref for Buf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are either this buffer's alone or frozen, so nobody else writes them.
        unsafe { &*self.0.bytes() }
    }
}

impl DerefMut for Buf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.0.frozen {
            self.thaw();
        }
        // SAFETY: the buffer is not frozen, so its bytes are its own.
        unsafe { &mut *self.0.bytes() }
    }
}

impl Debug for Buf {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len())
    }
}

/// A range of DMA memory that many may read, and nobody can change.
///
/// ```
/// let arena = ballast_hugepages::Arena::with_small_pages(4096).unwrap();
/// let mut buf = arena.pool(4096).unwrap().alloc(4).unwrap();
/// buf.copy_from_slice(b"data");
/// let shared = buf.freeze();
/// assert_eq!((&*shared.clone(), &*shared.slice(2..4)), (&b"data"[..], &b"ta"[..]));
/// ```
///
/// It gives no mutable access:
///
/// ```compile_fail,E0596
/// fn change(mut shared: ballast_hugepages::SharedBuf) {
///     shared.fill(0);
/// }
/// ```
///
/// Threads each need a clone of their own, which keeps counting cheap:
///
/// ```compile_fail,E0277
/// fn clone_elsewhere(shared: &ballast_hugepages::SharedBuf) {
///     std::thread::scope(|scope| drop(scope.spawn(|| shared.clone())));
/// }
/// ```
pub struct SharedBuf(BlockRef);

impl SharedBuf {
    /// Another reference to `range` of these bytes.
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Self {
        Self(self.0.slice(range))
    }
}

impl Clone for SharedBuf {
    #[inline]
    fn clone(&self) -> Self {
        self.slice(0..self.len())
    }
}

impl Deref for SharedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are frozen, and stay so while this reference exists.
        unsafe { &*self.0.bytes() }
    }
}

/// For a write command. The buffer is read-only for as long as its block has other references.
impl From<SharedBuf> for Buf {
    #[inline]
    fn from(shared: SharedBuf) -> Self {
        Self(shared.0)
    }
}

impl Debug for SharedBuf {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "SharedBuf({} bytes)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arena, PAGE};

    fn page() -> Buf {
        Arena::with_small_pages(PAGE).unwrap().pool(PAGE).unwrap().alloc(PAGE).unwrap()
    }

    #[test]
    fn a_buffer_is_writable_again_once_its_readers_are_gone() {
        let mut buf = page();
        buf.fill(1);
        let first = buf.share(0..8);
        let second = Buf::from(first.clone());
        assert!(!buf.is_writable() && !second.is_writable());
        drop(first);
        assert!(!buf.is_writable());
        std::thread::spawn(move || assert_eq!(*second, [1; 8])).join().unwrap();
        assert!(buf.is_writable());
        buf.fill(2);
        assert_eq!(buf[0], 2);
    }

    #[test]
    #[should_panic(expected = "its bytes are shared")]
    fn shared_bytes_cannot_be_changed_through_their_first_buffer() {
        let mut buf = page();
        let _reader = buf.share(0..8);
        buf[0] = 1;
    }

    #[test]
    #[should_panic(expected = "its bytes are shared")]
    fn shared_bytes_cannot_be_changed_through_a_buffer_made_from_them() {
        let shared = page().freeze();
        Buf::from(shared.clone()).narrow(0..8)[0] = 1;
    }
}
