//! Checks hosts' requests, cuts them into parts, and takes the results of the parts' jobs.

use hugepages::SplitBuf;

use super::channel::{JobKind, JobResult};
use super::dispatch::Dispatcher;
use super::request::{Done, MAX_TRANSFER, Request, RequestError, RequestKind};
use super::requests::{Active, Part, Requests};
use super::volume::Volume;
use crate::layout::Piece;

fn check(volume: &Volume, request: &Request) -> Result<(), RequestError> {
    let (view, block) = (volume.view(), u64::from(volume.geometry.block));
    let buffer = request.buf.as_ref().map_or(0, |buf| buf.len() as u64);
    let fits = match request.kind {
        RequestKind::Read if request.buf.as_ref().is_some_and(|buf| !buf.is_writable()) => false,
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

impl Requests {
    #[inline]
    pub fn submit(&mut self, dispatcher: &mut Dispatcher, mut request: Request) {
        let volume = dispatcher.volume(request.volume).ok_or(RequestError::Offline);
        let volume =
            match volume.and_then(|volume| check(volume, &request).map(|()| volume.clone())) {
                Ok(volume) => volume,
                Err(error) => {
                    return self.done.push_back(Done {
                        tag: request.tag,
                        result: Err(error),
                        buf: None,
                    });
                }
            };
        let (cursor, started) = (request.offset, self.core.now.get());
        let is_read = request.kind == RequestKind::Read;
        let read_buf = request.buf.take_if(|_| is_read).map(SplitBuf::new);
        let index = request.volume.index();
        let claim = self.active_reserve.take_entry(self.active.room(), index);
        let active = Active {
            request,
            read_buf,
            volume,
            cursor,
            unfinished: 1,
            next_waiter: None,
            error: None,
            substitute: None,
            started,
            claim,
        };
        let id = self.active.insert(active);
        if self.waiting.has(index) || !self.split(dispatcher, id) {
            self.waiting.push(index, id);
        }
    }

    /// Goes on with the requests that had to wait, and says whether any could.
    #[inline]
    pub fn split_waiting(&mut self, dispatcher: &mut Dispatcher) -> bool {
        let (mut any, mut refusals) = (false, 0);
        while refusals < self.waiting.volumes()
            && let Some(&id) = self.waiting.front()
        {
            if self.split(dispatcher, id) {
                self.waiting.pop();
                (any, refusals) = (true, 0);
            } else {
                self.waiting.pass();
                refusals += 1;
            }
        }
        any
    }

    /// Makes parts for as long as there is room, and says whether the last has been made.
    #[inline]
    fn split(&mut self, dispatcher: &mut Dispatcher, id: u16) -> bool {
        if self.yields_to_rebuild && self.active[id].volume.counters.host_percent().is_some() {
            return false;
        }
        loop {
            let Active { request, volume, cursor, .. } = &self.active[id];
            // A step makes at most three pieces and a confirmation, or one command.
            if !self.parts_reserve.admits(self.parts.room(), request.volume.index(), 4)
                || !self.core.ports.borrow().has_room(1, |is_within_part| {
                    let view = volume.view();
                    view.ports(view.readers[0]).all(is_within_part)
                })
            {
                return false;
            }
            let (cursor, left) = (*cursor, request.offset + request.len - *cursor);
            let (kind, journalled) = (request.kind, volume.geometry.journal != 0);
            if cursor == request.offset
                && !matches!(kind, RequestKind::Write | RequestKind::Flush)
                && volume.view().needs_confirmation()
            {
                self.await_confirmation(dispatcher, id);
            }
            let taken = match kind {
                RequestKind::Flush | RequestKind::Ping => {
                    if !journalled {
                        self.send_job(dispatcher, id, JobKind::Flush, Piece::default(), None);
                    }
                    left
                }
                _ if left == 0 => 0,
                RequestKind::Read => self.start_read(dispatcher, id, cursor, left),
                RequestKind::Zero => self.start_zero(dispatcher, id, cursor, left),
                RequestKind::Write | RequestKind::CompareAndWrite => {
                    self.start_write(dispatcher, id, cursor, left)
                }
            };
            self.active[id].cursor += taken;
            if taken == left {
                self.part_ended(id, Ok(()));
                return true;
            }
        }
    }

    #[inline]
    pub fn job_finished(&mut self, part: u16, result: JobResult) {
        if self.parts[part].reading.is_some() {
            return self.fetch_finished(part, result);
        }
        let (Part { request, waiters, .. }, result) = (self.remove_part(part), result.map(drop));
        self.part_ended(request, result);
        self.confirmed(waiters, result);
    }
}
