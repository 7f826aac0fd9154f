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
        };
        let id = self.active.insert(active);
        if self.any_waiting() || !self.split(dispatcher, id) {
            self.waiting.push_back(id);
        }
    }

    /// Goes on with the requests that had to wait, and says whether any could.
    #[inline]
    pub fn split_waiting(&mut self, dispatcher: &mut Dispatcher) -> bool {
        let before = self.waiting.len();
        while let Some(&id) = self.waiting.front()
            && self.split(dispatcher, id)
        {
            self.waiting.pop_front();
        }
        self.waiting.len() < before
    }

    /// Makes parts for as long as there is room, and says whether the last has been made.
    #[inline]
    fn split(&mut self, dispatcher: &mut Dispatcher, id: u16) -> bool {
        loop {
            if self.parts.room() < 4 || self.core.ports.borrow().room() == 0 {
                return false;
            }
            let Active { request, volume, cursor, .. } = &self.active[id];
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
        let (Part { request, waiters, .. }, result) = (self.parts.remove(part), result.map(drop));
        self.part_ended(request, result);
        self.confirmed(waiters, result);
    }
}
