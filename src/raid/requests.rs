//! Hosts' requests: cut into parts, which are read here or sent to their stripes' owners.

use std::collections::VecDeque;
use std::rc::Rc;

use hugepages::{Buf, Pool};

use super::channel::{Job, JobKind, JobResult, Origin, Report};
use super::confirm::Boarding;
use super::engine::Engine;
use super::local::Volume;
use super::read::Reading;
use super::{Backend, Done, MAX_TRANSFER, Request, RequestError, RequestKind, fifo};
use crate::layout::{Piece, VolumeOffset};
use crate::time::Time;
use drivers::Slab;

pub struct Active {
    pub request: Request,
    pub volume: Rc<Volume>,
    /// The first byte that has no part yet.
    cursor: VolumeOffset,
    /// Parts that have not ended, and one more until the last has been made.
    pub unfinished: u32,
    /// The next request that shares its confirmation.
    pub next_aboard: Option<u16>,
    error: Option<RequestError>,
    /// Replaces a read's buffer once a drive has been left with a part of that.
    pub substitute: Option<Buf>,
    started: Time,
}

pub struct Part {
    pub request: u16,
    pub reading: Option<Reading>,
    /// The first of the other requests that wait for this confirmation.
    pub aboard: Option<u16>,
}

pub struct Requests {
    pub active: Slab<Active>,
    pub parts: Slab<Part>,
    pub pool: Pool,
    pub boarding: Option<Boarding>,
    /// Not yet cut up in full, for want of parts or commands.
    waiting: VecDeque<u16>,
    done: VecDeque<Done>,
}

impl Requests {
    pub fn new(requests: usize, pool: Pool) -> Self {
        Self {
            active: Slab::new(requests),
            parts: Slab::new(2 * requests),
            pool,
            boarding: None,
            waiting: VecDeque::with_capacity(requests),
            done: VecDeque::with_capacity(requests),
        }
    }

    pub fn any_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }
}

fn check(volume: &Volume, request: &Request) -> Result<(), RequestError> {
    let (view, block) = (volume.view(), u64::from(volume.geometry.block));
    let buffer = request.buf.as_ref().map_or(0, |buf| buf.len() as u64);
    let fits = match request.kind {
        RequestKind::Read | RequestKind::Write => {
            buffer == request.len && buffer <= MAX_TRANSFER as u64
        }
        RequestKind::CompareAndWrite => request.len == block && buffer == 2 * block,
        RequestKind::Zero | RequestKind::Flush => request.buf.is_none(),
        RequestKind::Ping => false,
    };
    let inside = request.offset.get().checked_add(request.len).is_some_and(|end| end <= view.size);
    if !view.online {
        Err(RequestError::Offline)
    } else if !fits || !inside || (request.offset.get() | request.len) & (block - 1) != 0 {
        Err(RequestError::OutOfRange)
    } else if view.read_only && !matches!(request.kind, RequestKind::Read | RequestKind::Flush) {
        Err(RequestError::ReadOnly)
    } else {
        Ok(())
    }
}

impl Backend for Engine {
    #[inline]
    fn alloc(&mut self, len: usize) -> Option<Buf> {
        // The last quarter is kept for the substitutes of hedged reads.
        let pool = &mut self.requests.pool;
        if pool.free_bytes() < pool.size() / 4 + len { None } else { pool.alloc(len) }
    }

    fn buffer_bytes(&self) -> usize {
        self.requests.pool.size() / 4 * 3
    }

    #[inline]
    fn room(&self) -> usize {
        self.requests.active.room().saturating_sub(self.requests.done.len())
    }

    #[inline]
    fn submit(&mut self, request: Request) {
        let volume = self.volume(request.volume).ok_or(RequestError::Offline);
        let volume =
            match volume.and_then(|volume| check(volume, &request).map(|()| volume.clone())) {
                Ok(volume) => volume,
                Err(error) => {
                    return self.requests.done.push_back(Done {
                        tag: request.tag,
                        result: Err(error),
                        buf: None,
                    });
                }
            };
        let (cursor, started) = (request.offset, self.core.now.get());
        let active = Active {
            request,
            volume,
            cursor,
            unfinished: 1,
            next_aboard: None,
            error: None,
            substitute: None,
            started,
        };
        let id = self.requests.active.insert(active);
        if self.requests.any_waiting() || !self.split(id) {
            self.requests.waiting.push_back(id);
        }
    }

    #[inline]
    fn next_done(&mut self) -> Option<Done> {
        fifo::pop(&mut self.requests.done)
    }
}

impl Engine {
    /// Goes on with the requests that had to wait, and says whether any could.
    #[inline]
    pub(super) fn split_waiting(&mut self) -> bool {
        let before = self.requests.waiting.len();
        while let Some(&id) = self.requests.waiting.front()
            && self.split(id)
        {
            self.requests.waiting.pop_front();
        }
        self.requests.waiting.len() < before
    }

    /// Makes parts for as long as there is room, and says whether the last has been made.
    #[inline]
    fn split(&mut self, id: u16) -> bool {
        loop {
            if self.requests.parts.room() < 4 || self.core.ports.borrow().room() == 0 {
                return false;
            }
            let Active { request, volume, cursor, .. } = &self.requests.active[id];
            let (cursor, left) = (*cursor, request.offset + request.len - *cursor);
            let (kind, journalled) = (request.kind, volume.geometry.journal != 0);
            if cursor == request.offset
                && !matches!(kind, RequestKind::Write | RequestKind::Flush)
                && volume.view().needs_confirmation()
            {
                self.await_confirmation(id);
            }
            let taken = match kind {
                RequestKind::Flush | RequestKind::Ping => {
                    if !journalled {
                        self.send_job(id, JobKind::Flush, Piece::default(), None);
                    }
                    left
                }
                _ if left == 0 => 0,
                RequestKind::Read => self.start_read(id, cursor, left),
                RequestKind::Zero => self.start_zero(id, cursor, left),
                RequestKind::Write | RequestKind::CompareAndWrite => {
                    self.start_write(id, cursor, left)
                }
            };
            self.requests.active[id].cursor += taken;
            if taken == left {
                self.part_ended(id, Ok(()));
                return true;
            }
        }
    }

    #[inline]
    fn start_write(&mut self, id: u16, offset: VolumeOffset, len: u64) -> u64 {
        let geometry = self.requests.active[id].volume.geometry;
        if geometry.m == 0 {
            let piece = geometry.chunk_piece(offset, len);
            self.send_write(id, piece, offset);
            return piece.band.len.into();
        }
        let (pieces, taken) = geometry.stripe_pieces(offset, len);
        pieces.for_each(|piece| {
            self.send_write(id, piece, geometry.offset(piece.band.at, piece.first.into()))
        });
        taken
    }

    #[inline]
    fn send_write(&mut self, id: u16, piece: Piece, offset: VolumeOffset) {
        let request = &self.requests.active[id].request;
        let buf =
            request.buf.as_ref().map(|buf| buf.view((offset - request.offset) as usize..buf.len()));
        let kind = match request.kind {
            RequestKind::CompareAndWrite => JobKind::CompareAndWrite { fua: request.fua },
            _ => JobKind::Write { fua: request.fua },
        };
        self.send_job(id, kind, piece, buf);
    }

    /// Whole regions go back to being unwritten; the rest is written as zeros.
    fn start_zero(&mut self, id: u16, offset: VolumeOffset, len: u64) -> u64 {
        let volume = self.requests.active[id].volume.clone();
        let region_bytes = volume.geometry.region_bytes();
        let (first, within) = (volume.geometry.region_holding(offset), offset.get() % region_bytes);
        // The volume's last region may be short.
        let to_end = offset.get() + len == volume.view().size;
        let whole = if to_end { len.div_ceil(region_bytes) } else { len / region_bytes };
        if within == 0 && whole > 0 {
            let part = self.new_part(id, None);
            self.core
                .report(&volume, Report::Discard { part, regions: first..first + whole as u32 });
            len.min(whole * region_bytes)
        } else if volume.view().regions.state(first).is_blank() {
            len.min(region_bytes - within)
        } else {
            self.start_write(id, offset, len)
        }
    }

    #[inline]
    pub(super) fn new_part(&mut self, request: u16, reading: Option<Reading>) -> u16 {
        self.requests.active[request].unfinished += 1;
        self.requests.parts.insert(Part { request, reading, aboard: None })
    }

    #[inline]
    fn send_job(&mut self, id: u16, kind: JobKind, piece: Piece, buf: Option<Buf>) {
        let part = self.new_part(id, None);
        self.send_part(part, kind, piece, buf);
    }

    #[inline]
    pub(super) fn send_part(&mut self, part: u16, kind: JobKind, piece: Piece, buf: Option<Buf>) {
        let volume = &self.requests.active[self.requests.parts[part].request].volume;
        let owner = match kind {
            JobKind::Flush | JobKind::Confirm => self.core.poller,
            _ => volume.geometry.owner(piece.band.at, volume.view().pollers),
        };
        let origin = Origin::Poller { poller: self.core.poller as u16, part };
        self.dispatch(owner, Job { volume: volume.handle, kind, piece, buf, origin });
    }

    #[inline]
    pub(super) fn job_finished(&mut self, part: u16, result: JobResult) {
        if self.requests.parts[part].reading.is_some() {
            return self.fetch_finished(part, result);
        }
        let (Part { request, aboard, .. }, result) =
            (self.requests.parts.remove(part), result.map(drop));
        self.part_ended(request, result);
        self.confirmed(aboard, result);
    }

    #[inline]
    pub(super) fn part_ended(&mut self, id: u16, result: Result<(), RequestError>) {
        let active = &mut self.requests.active[id];
        // Whatever else a node finds after losing the volume, the host must try the other one.
        active.error = if result == Err(RequestError::Offline) {
            result.err()
        } else {
            active.error.or(result.err())
        };
        active.unfinished -= 1;
        if active.unfinished > 0 {
            return;
        }
        let Active { request, volume, error, substitute, started, .. } =
            self.requests.active.remove(id);
        let (counters, now) = (&volume.counters, self.core.now.get());
        let mut buf = None;
        match (error, request.kind) {
            (Some(RequestError::Miscompare), _)
            | (None, RequestKind::Zero | RequestKind::Flush | RequestKind::Ping) => {}
            (Some(_), _) => counters.errors.add(1),
            (None, RequestKind::Read) => {
                counters.reads.add(1);
                counters.read_bytes.add(request.len);
                volume.read_latency.borrow_mut().record(now - started, now, &counters.read_latency);
                buf = substitute.or(request.buf);
            }
            (None, RequestKind::Write | RequestKind::CompareAndWrite) => {
                counters.writes.add(1);
                counters.written_bytes.add(request.len);
                volume.write_latency.borrow_mut().record(
                    now - started,
                    now,
                    &counters.write_latency,
                );
            }
        }
        self.requests.done.push_back(Done {
            tag: request.tag,
            result: error.map_or(Ok(()), Err),
            buf,
        });
    }
}
