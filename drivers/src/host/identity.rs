//! Whether a namespace's number still means the namespace that was opened.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::event::{EventfdFlags, eventfd};

use crate::nvme::identify;
use crate::quirk::{Quirk, Quirks};

#[derive(Clone, Default)]
pub(crate) struct Identity {
    /// The NGUID, EUI-64 and UUID. It is empty if the namespace has none that can be believed.
    identifiers: Vec<u8>,
    /// The serial number and the model.
    controller: Vec<u8>,
    block_shift: u8,
    blocks: u64,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Mismatch {
    #[error("this is no longer the same namespace; restore it, or add it as a new drive")]
    Other,
    #[error("its namespace has changed, and has no identifier to show that it is still the same")]
    Unprovable,
}

impl Identity {
    /// `descriptors` may be empty.
    pub fn new(
        controller: &identify::Controller,
        namespace: &identify::Namespace,
        descriptors: &[u8],
        quirks: Quirks,
    ) -> Self {
        let mut identifiers = [&namespace.nguid[..], &namespace.eui64, uuid(descriptors)].concat();
        if quirks.has(Quirk::BogusIdentifiers) || identifiers.iter().all(|&byte| byte == 0) {
            identifiers.clear();
        }
        Self {
            identifiers,
            controller: [&controller.sn[..], &controller.mn].concat(),
            block_shift: namespace.format().lbads,
            blocks: namespace.nsze,
        }
    }

    pub fn wants_descriptors(quirks: Quirks) -> bool {
        let obstacles = [Quirk::BogusIdentifiers, Quirk::NoDescriptorList, Quirk::BasicIdentify];
        !obstacles.into_iter().any(|quirk| quirks.has(quirk))
    }

    /// Whether `now` is another namespace of this very controller.
    pub fn is_replaced_in_place(&self, now: &Self) -> bool {
        self.controller == now.controller && self.identifiers != now.identifiers
    }

    /// Fails unless `now` is this namespace, which may have grown. `changed` says that the
    /// controller has reported a change of it, so that the lack of a difference proves nothing.
    pub fn confirm(&self, now: &Self, changed: bool) -> Result<(), Mismatch> {
        let anonymous = self.identifiers.is_empty();
        if self.identifiers != now.identifiers
            || (anonymous && self.controller != now.controller)
            || self.block_shift != now.block_shift
            || self.blocks > now.blocks
        {
            return Err(Mismatch::Other);
        }
        if anonymous && changed { Err(Mismatch::Unprovable) } else { Ok(()) }
    }
}

fn uuid(mut descriptors: &[u8]) -> &[u8] {
    const UUID: u8 = 3;
    while let [kind, len @ 1..=255, _, _, rest @ ..] = descriptors
        && let Some((value, next)) = rest.split_at_checked(usize::from(*len))
    {
        if *kind == UUID {
            return value;
        }
        descriptors = next;
    }
    &[]
}

/// Counts the reasons to think that the namespace was replaced. While there are any, queues send
/// nothing and report nothing, and the thread that watches the controller checks the identity.
pub(crate) struct Doubt {
    reasons: AtomicU32,
    /// Readable when that thread has something to look at.
    wake: OwnedFd,
}

impl Doubt {
    pub fn new() -> io::Result<Arc<Self>> {
        let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Arc::new(Self { reasons: AtomicU32::new(0), wake }))
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        self.reasons() > 0
    }

    #[inline]
    pub fn reasons(&self) -> u32 {
        self.reasons.load(Ordering::Acquire)
    }

    pub fn raise(&self) {
        self.reasons.fetch_add(1, Ordering::AcqRel);
        self.wake();
    }

    /// Takes back the `reasons` that there were before a check which found nothing wrong.
    pub fn dispel(&self, reasons: u32) {
        self.reasons.fetch_sub(reasons, Ordering::AcqRel);
    }

    pub fn wake(&self) {
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }

    /// Makes the descriptor unreadable again.
    pub fn acknowledge(&self) {
        let _ = rustix::io::read(&self.wake, &mut [0; 8]);
    }
}

impl AsFd for Doubt {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }
}
