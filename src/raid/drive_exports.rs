//! Another member's commands for drives of this appliance, passed straight to their gates.
//!
//! They have buffers of their own. Otherwise two nodes whose hosts had filled their pools with
//! writes would each wait for the other. Drives share them as volumes share those of hosts.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use drivers::{Command, IoError, Op, Slab};
use hugepages::{Buf, Pool};

use super::buffers::Buffers;
use super::channel::ExportedPort;
use super::fifo;
use super::local::{Core, Waiter};
use super::ports::PortId;
use super::request::{Backend, BufferUse, Done, Request, RequestError, RequestKind, VolumeHandle};
use super::reserve::{Claim, Reserve};
use crate::gate::Class;

pub struct DriveExports {
    buffers: Buffers,
    /// By drive.
    ports: Vec<Option<ExportedPort>>,
    tags: Slab<(u64, Claim)>,
    tags_reserve: Reserve,
    done: VecDeque<Done>,
}

impl DriveExports {
    pub fn new(requests: usize, pool: Pool) -> Self {
        let done = VecDeque::with_capacity(requests);
        let (tags, tags_reserve) = (Slab::new(requests), Reserve::of_table(requests));
        Self {
            buffers: Buffers::for_drive_exports(pool),
            ports: Vec::new(),
            tags,
            tags_reserve,
            done,
        }
    }

    pub fn begin(&mut self, exported: ExportedPort) {
        let drive = exported.handle.index();
        self.ports.resize(self.ports.len().max(drive + 1), None);
        self.ports[drive] = Some(exported);
        for reserve in [&mut self.tags_reserve, &mut self.buffers.reserve] {
            reserve.divide(self.ports.iter().flatten().count(), self.ports.len());
        }
    }

    fn port(&self, handle: VolumeHandle) -> Option<PortId> {
        let exported = self.ports.get(handle.index())?.as_ref()?;
        (exported.handle == handle && exported.stands.load(Ordering::SeqCst))
            .then_some(exported.port)
    }

    pub fn backend<'a>(&'a mut self, core: &'a Core) -> ExportBackend<'a> {
        ExportBackend { drive_exports: self, core }
    }

    pub fn finish(&mut self, key: u16, result: Result<(), IoError>, buf: Option<Buf>) {
        let result = result.map_err(|error| match error {
            IoError::Media => RequestError::Unreadable,
            _ => RequestError::Offline,
        });
        let (tag, claim) = self.tags.remove(key);
        self.tags_reserve.release(claim, 1);
        self.done.push_back(Done { tag, result, buf });
    }
}

/// An engine, as the target that serves drive exports sees it.
pub struct ExportBackend<'a> {
    drive_exports: &'a mut DriveExports,
    core: &'a Core,
}

impl Backend for ExportBackend<'_> {
    fn alloc(&mut self, drive: VolumeHandle, len: usize, _: BufferUse) -> Option<Buf> {
        self.drive_exports.buffers.alloc(drive.index(), len, self.core.now.get())
    }

    fn buffer_bytes(&self) -> usize {
        self.drive_exports.buffers.size()
    }

    fn has_room(&self, drive: VolumeHandle) -> bool {
        let DriveExports { tags, tags_reserve, done, .. } = &*self.drive_exports;
        tags_reserve.admits(tags.room().saturating_sub(done.len()), drive.index(), 1)
            && self.core.ports.borrow().has_room(1, |is_within_part| {
                self.drive_exports.port(drive).is_none_or(is_within_part)
            })
    }

    fn submit(&mut self, Request { volume, kind, fua, offset, len, buf, tag }: Request) {
        let op = match kind {
            RequestKind::Read => Some(Op::Read),
            RequestKind::Write => Some(Op::Write),
            RequestKind::Zero => Some(Op::Zero),
            RequestKind::Flush => Some(Op::Flush),
            RequestKind::Ping => Some(Op::Ping),
            RequestKind::CompareAndWrite => None,
        };
        let result = match (self.drive_exports.port(volume), op.zip(u32::try_from(len).ok())) {
            (None, _) => Err(RequestError::Offline),
            (_, None) => Err(RequestError::OutOfRange),
            (_, Some((Op::Ping, _))) => Ok(()),
            (Some(port), Some((op, len))) => {
                let command = Command { op, fua, offset: offset.get(), len, buf, tag: 0 };
                let DriveExports { tags, tags_reserve, .. } = &mut *self.drive_exports;
                let claim = tags_reserve.take_entry(tags.room(), volume.index());
                let (waiter, now) =
                    (Waiter::DriveExport(tags.insert((tag, claim))), self.core.now.get());
                self.core.ports.borrow_mut().submit(port, command, Class::Host, waiter, now);
                return;
            }
        };
        self.drive_exports.done.push_back(Done { tag, result, buf: None });
    }

    fn next_done(&mut self) -> Option<Done> {
        fifo::pop(&mut self.drive_exports.done)
    }
}
