//! Making sure that this node still held a volume after a request arrived.
//!
//! A node that was paused may have been taken over, and its own drives would not tell. A write
//! meets the fence on its way to the other site. Any other answer waits for a ping that passes
//! there, which runs beside it and is shared by all the requests of a turn.

use drivers::{Command, Op};

use crate::layout::{MemberSet, Piece};
use crate::raid::channel::JobKind;
use crate::raid::dispatch::Dispatcher;
use crate::raid::request::RequestError;
use crate::raid::requests::{Requests, SharedConfirmation};
use crate::raid::task::{Stop, Task};

impl Requests {
    /// Keeps request `id` from ending before a confirmation. There is room for a part.
    pub fn await_confirmation(&mut self, dispatcher: &mut Dispatcher, id: u16) {
        let volume = self.active[id].volume.handle;
        match self.confirmation.filter(|shared| shared.volume == volume) {
            Some(SharedConfirmation { part, .. }) => {
                let active = &mut self.active[id];
                active.unfinished += 1;
                active.next_waiter = self.parts[part].waiters.replace(id);
            }
            None => {
                let part = self.new_part(id, None);
                self.confirmation = Some(SharedConfirmation { volume, part });
                self.send_part(dispatcher, part, JobKind::Confirm, Piece::default(), None);
            }
        }
    }

    /// Ends the wait of the requests that shared a confirmation.
    pub fn confirmed(&mut self, mut waiter: Option<u16>, result: Result<(), RequestError>) {
        while let Some(id) = waiter {
            waiter = self.active[id].next_waiter;
            self.part_ended(id, result);
        }
    }
}

/// A site that does not answer is waited for until its members have been voted out.
pub async fn confirm(task: &Task) -> Result<(), Stop> {
    let mut confirmed = MemberSet::EMPTY;
    loop {
        let unasked = task.until(|view| {
            let unasked = view.confirmers & !confirmed;
            if unasked.is_empty() { view.settled.then_some(()) } else { task.has_room(unasked) }?;
            Some(unasked)
        });
        let unasked = unasked.await?;
        if unasked.is_empty() {
            return Ok(());
        }
        let _epoch = task.volume.enter_epoch(&task.core);
        for member in unasked.iter() {
            let ping = Command::range(Op::Ping, 0, 0);
            task.submit(&task.view(), &mut task.slot(), member, None, ping);
        }
        confirmed |= unasked & !task.wait_for_writers().await?;
    }
}
