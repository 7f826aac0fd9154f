//! The commands that reach a volume.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drivers::nvme::log::ErrorEntry;
use drivers::nvme::{ALL_NAMESPACES, DsmRange, Sqe, Status, io};
use zerocopy::FromBytes;

use super::command::{Class, Command, Data, Stage};
use super::connection::{Connection, Phase};
use super::controller::Controller;
use super::poller::Turn;
use super::registry::{Subsystem, Traffic};
use super::{ExportKind, NSID, fused};
use crate::layout::VolumeOffset;
use crate::raid::{Done, MAX_TRANSFER, Request, RequestError, RequestKind, VolumeHandle};

/// All that an I/O queue needs to know of its volume, copied so that it takes no lock.
pub struct Namespace {
    kind: ExportKind,
    volume: VolumeHandle,
    blocks: u64,
    block_shift: u32,
    reading: Result<(), Status>,
    flushing: Result<(), Status>,
    writing: Result<(), Status>,
    pub delays_retries: bool,
    /// Not yet added to `totals`.
    traffic: Traffic<u64>,
    totals: Arc<Traffic<AtomicU64>>,
}

impl Namespace {
    pub fn new(controller: &Controller, subsystem: &Subsystem) -> Self {
        let Subsystem { export, reservations, .. } = subsystem;
        let unless = |denied: bool, status| if denied { Err(status) } else { Ok(()) };
        let access = |allowed: bool| {
            export.availability().and(unless(!allowed, Status::RESERVATION_CONFLICT))
        };
        let flushing = access(reservations.may_write(controller.host.id));
        Self {
            kind: export.kind,
            volume: export.volume,
            blocks: export.size / u64::from(export.block_size),
            block_shift: export.block_size.ilog2(),
            reading: access(reservations.may_read(controller.host.id)),
            flushing,
            writing: flushing.and(unless(export.read_only, Status::WRITE_PROTECTED)),
            delays_retries: controller.settings.delays_retries,
            traffic: Traffic::default(),
            totals: subsystem.traffic.clone(),
        }
    }

    /// Checks what can be checked before the command's `len` bytes of data have come.
    #[inline]
    pub fn classify(&self, sqe: &Sqe, len: u32) -> Result<Class, Status> {
        let class = match sqe.opcode {
            io::READ => Class::Read,
            io::WRITE => Class::Write,
            io::COMPARE => Class::Compare,
            io::WRITE_ZEROES => Class::Zeroes,
            io::DATASET_MANAGEMENT => Class::Deallocate,
            io::FLUSH if sqe.nsid == ALL_NAMESPACES => return Ok(Class::Flush),
            io::FLUSH => Class::Flush,
            io::PING if self.kind == ExportKind::Drive => Class::Ping,
            other if io::RESERVATIONS.contains(&other) => Class::Control,
            _ => return Err(Status::INVALID_OPCODE),
        };
        if sqe.nsid != NSID {
            return Err(Status::INVALID_NAMESPACE);
        }
        match class {
            Class::Read | Class::Write | Class::Compare => {
                let (_, bytes) = self.extent(sqe.lba(), sqe.block_count())?;
                if bytes > MAX_TRANSFER as u64 {
                    return Err(Status::INVALID_FIELD);
                } else if bytes != u64::from(len) {
                    return Err(Status::SGL_LENGTH_INVALID);
                }
            }
            Class::Deallocate => {
                let needed = range_count(sqe) * size_of::<DsmRange>();
                if !(needed..=hugepages::PAGE).contains(&(len as usize)) {
                    return Err(Status::SGL_LENGTH_INVALID);
                }
            }
            _ => {}
        }
        if sqe.flags & Sqe::FUSE_MASK == 0 { Ok(class) } else { fused::check(sqe) }
    }

    /// The offset and length in bytes.
    #[inline]
    fn extent(&self, lba: u64, blocks: u32) -> Result<(u64, u64), Status> {
        if lba.checked_add(blocks.into()).is_none_or(|end| end > self.blocks) {
            // A node that does not have the volume may not know its size either.
            return self.reading.and(Err(Status::LBA_OUT_OF_RANGE));
        }
        Ok((lba << self.block_shift, u64::from(blocks) << self.block_shift))
    }

    /// The command's next request, if it has one. Access is checked here, at the last moment, so
    /// that a write whose data was slow cannot slip past a reservation.
    #[inline]
    fn request(&self, command: &mut Command, tag: u64) -> Result<Option<Request>, Status> {
        let sqe = &command.sqe;
        let (kind, access) = match command.class {
            Class::Read | Class::Compare => (RequestKind::Read, self.reading),
            Class::Write => (RequestKind::Write, self.writing),
            Class::CompareAndWrite => (RequestKind::CompareAndWrite, self.writing),
            Class::Zeroes | Class::Deallocate => (RequestKind::Zero, self.writing),
            Class::Ping => (RequestKind::Ping, self.reading),
            _ => (RequestKind::Flush, self.flushing),
        };
        access?;
        let mut fua = sqe.cdw12 & io::FUA != 0;
        let (offset, len) = match command.class {
            Class::Flush | Class::Ping => (0, 0),
            Class::Deallocate => {
                fua = false;
                let Some(extent) = self.next_range(command)? else { return Ok(None) };
                extent
            }
            _ => self.extent(sqe.lba(), sqe.block_count())?,
        };
        let buf = match command.class {
            Class::Compare => command.spare.take(),
            Class::Deallocate => None,
            _ => command.data.take_buf(),
        };
        Ok(Some(Request {
            volume: self.volume,
            kind,
            fua,
            offset: VolumeOffset::new(offset),
            len,
            buf,
            tag,
        }))
    }

    /// One bad range fails the command before any is touched.
    fn next_range(&self, command: &mut Command) -> Result<Option<(u64, u64)>, Status> {
        if command.sqe.cdw11 & io::DSM_DEALLOCATE == 0 {
            return Ok(None);
        }
        let ranges = command.data.chunks(size_of::<DsmRange>()).take(range_count(&command.sqe));
        let mut extents = (ranges.filter_map(|bytes| DsmRange::read_from_bytes(bytes).ok()))
            .filter(|range| range.blocks > 0)
            .map(|range| self.extent(range.lba, range.blocks));
        if command.range == 0 {
            extents.clone().try_for_each(|extent| extent.map(drop))?;
        }
        command.range += 1;
        extents.nth(usize::from(command.range) - 1).transpose()
    }
}

fn range_count(sqe: &Sqe) -> usize {
    usize::from(sqe.cdw10 as u8) + 1
}

/// The connection and the slot that a request belongs to.
#[inline]
pub fn untag(tag: u64) -> (u16, u16) {
    ((tag >> 16) as u16, tag as u16)
}

impl Connection {
    #[inline]
    fn tag(&self, slot: u16) -> u64 {
        u64::from(self.address.key) << 16 | u64::from(slot)
    }

    /// Hands a command that has its buffers to the volume, now or when there is room.
    #[inline]
    pub fn run(&mut self, turn: &mut Turn, slot: u16) {
        self.commands[slot].stage = Stage::Running;
        if turn.local.unsubmitted.is_empty() && turn.backend.room() > 0 {
            self.submit(turn, slot);
        } else {
            turn.local.unsubmitted.push_back(self.tag(slot));
        }
    }

    #[inline]
    pub fn submit(&mut self, turn: &mut Turn, slot: u16) {
        let tag = self.tag(slot);
        let request = match &self.namespace {
            _ if self.phase != Phase::Open => Ok(None),
            Some(namespace) => namespace.request(&mut self.commands[slot], tag),
            None => Ok(self.shutdown_flush(turn, tag)),
        };
        match request {
            Ok(Some(request)) => turn.backend.submit(request),
            Ok(None) => self.conclude(turn, slot, Status::SUCCESS),
            Err(status) => self.conclude(turn, slot, status),
        }
    }

    #[cold]
    fn shutdown_flush(&self, turn: &Turn, tag: u64) -> Option<Request> {
        let mut registry = turn.local.fabric.registry();
        let volume = registry.find(self.queue.as_ref()?.controller).ok()?.1?.export.volume;
        let kind = RequestKind::Flush;
        Some(Request {
            volume,
            kind,
            fua: false,
            offset: VolumeOffset::ZERO,
            len: 0,
            buf: None,
            tag,
        })
    }

    #[inline]
    pub fn request_done(&mut self, turn: &mut Turn, slot: u16, done: Done) {
        let command = &mut self.commands[slot];
        let status = match (done.result, command.class) {
            (_, Class::Shutdown) => Status::SUCCESS,
            (Ok(()), Class::Deallocate) => {
                command.barrier = None;
                return self.run(turn, slot);
            }
            (Ok(()), Class::Compare) if done.buf.as_deref() != Some(&command.data) => {
                Status::COMPARE_FAILURE
            }
            (Ok(()), class @ (Class::Read | Class::Write)) => {
                if let Some(namespace) = &mut self.namespace {
                    let [commands, bytes] =
                        &mut namespace.traffic[usize::from(class == Class::Write)];
                    (*commands, *bytes) = (*commands + 1, *bytes + u64::from(command.len));
                }
                command.data = done.buf.map_or(Data::None, Data::Pool);
                Status::SUCCESS
            }
            (Ok(()), _) => Status::SUCCESS,
            (Err(error), _) => self.status_of(turn, slot, error),
        };
        self.conclude(turn, slot, status);
    }

    /// The one map from a volume's errors to statuses. Those that are no fault of the host's go
    /// into the error log.
    #[cold]
    fn status_of(&self, turn: &Turn, slot: u16, error: RequestError) -> Status {
        let Command { sqe, class, .. } = &self.commands[slot];
        let status = match error {
            RequestError::OutOfRange => return Status::LBA_OUT_OF_RANGE,
            RequestError::ReadOnly => return Status::WRITE_PROTECTED,
            RequestError::Miscompare => return Status::COMPARE_FAILURE,
            RequestError::Offline => {
                match self.namespace.as_ref().map(|namespace| namespace.kind) {
                    Some(ExportKind::SharedVolume) => Status::ANA_INACCESSIBLE,
                    _ => Status::NAMESPACE_NOT_READY,
                }
            }
            RequestError::Unreadable if matches!(class, Class::Read | Class::Compare) => {
                Status::UNRECOVERED_READ_ERROR
            }
            RequestError::Unreadable => Status::WRITE_FAULT,
        };
        let mut registry = turn.local.fabric.registry();
        let found = self.queue.as_ref().map(|queue| registry.find(queue.controller));
        let Some(Ok((controller, Some(subsystem)))) = found else { return status };
        // If the volume has moved to the other node, the host must hear that and not an error.
        let status = subsystem.export.availability().err().unwrap_or(status);
        controller.record_error(ErrorEntry {
            sq_id: self.qid(),
            cid: sqe.cid,
            status_phase: self.status_field(status),
            parameter_location: u16::MAX,
            lba: sqe.lba(),
            nsid: NSID,
            ..ErrorEntry::default()
        });
        status
    }

    /// Ends a command that was [`Stage::Running`].
    #[inline]
    fn conclude(&mut self, turn: &mut Turn, slot: u16, mut status: Status) {
        if self.phase != Phase::Open {
            return drop(self.commands.remove(slot));
        }
        self.commands[slot].barrier = None;
        if let Some(first) = self.commands[slot].partner {
            status = self.finish_compare_half(turn, first, status);
        }
        self.finish(turn, slot, status);
    }

    pub fn report_traffic(&mut self) {
        let Some(Namespace { traffic, totals, .. }) = &mut self.namespace else { return };
        for (count, total) in traffic.as_flattened_mut().iter_mut().zip(totals.as_flattened()) {
            if *count > 0 {
                total.fetch_add(std::mem::take(count), Ordering::Relaxed);
            }
        }
    }
}
