//! Making sure that this node still held a volume after a request arrived.
//!
//! A node that was paused may have been taken over, and its own drives would not tell. A write
//! meets the fence on its way to the other site. Any other answer waits for a ping that passes
//! there, which runs beside it and is shared by all the requests of a turn.

use drivers::{Command, Op};

use super::channel::JobKind;
use super::engine::Engine;
use super::task::{Stop, Task};
use super::{RequestError, VolumeHandle};
use crate::layout::{MemberSet, Piece};

/// A confirmation whose job has not begun, so that later requests may share it.
#[derive(Clone, Copy)]
pub struct Boarding {
    volume: VolumeHandle,
    part: u16,
}

impl Engine {
    /// Keeps request `id` from ending before a confirmation. There is room for a part.
    pub(super) fn await_confirmation(&mut self, id: u16) {
        let volume = self.requests.active[id].volume.handle;
        match self.requests.boarding.filter(|boarding| boarding.volume == volume) {
            Some(Boarding { part, .. }) => {
                let active = &mut self.requests.active[id];
                active.unfinished += 1;
                active.next_aboard = self.requests.parts[part].aboard.replace(id);
            }
            None => {
                let part = self.new_part(id, None);
                self.requests.boarding = Some(Boarding { volume, part });
                self.send_part(part, JobKind::Confirm, Piece::default(), None);
            }
        }
    }

    /// Ends the wait of the requests that shared a confirmation.
    pub(super) fn confirmed(&mut self, mut aboard: Option<u16>, result: Result<(), RequestError>) {
        while let Some(id) = aboard {
            aboard = self.requests.active[id].next_aboard;
            self.part_ended(id, result);
        }
    }
}

impl Task {
    /// A site that does not answer is waited for until its members have been voted out.
    pub async fn confirm(&self) -> Result<(), Stop> {
        let mut confirmed = MemberSet::EMPTY;
        loop {
            let unasked = self.until(|view| {
                let unasked = view.confirmers & !confirmed;
                if unasked.is_empty() {
                    view.settled.then_some(())
                } else {
                    self.has_room(unasked)
                }?;
                Some(unasked)
            });
            let unasked = unasked.await?;
            if unasked.is_empty() {
                return Ok(());
            }
            let _epoch = self.volume.enter_epoch(&self.core);
            for member in unasked.iter() {
                let ping = Command::range(Op::Ping, 0, 0);
                self.submit(&self.view(), &mut self.slot(), member, None, ping);
            }
            confirmed |= unasked & !self.wait_for_writers().await?;
        }
    }
}
