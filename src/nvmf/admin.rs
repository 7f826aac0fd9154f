//! Routes the commands that need no volume, and keeps event requests.

use drivers::nvme::{Sqe, Status, admin, fabrics};

use super::command::Reply;
use super::connection::Connection;
use super::controller::Controller;
use super::poller::Turn;
use super::{features, identify, limits, logs};

impl Connection {
    pub fn control(&mut self, turn: &mut Turn, slot: u16) -> Result<Reply, Status> {
        let sqe = self.commands[slot].sqe;
        if sqe.opcode == fabrics::OPCODE {
            return self.fabrics(turn, slot);
        }
        let reply = self.run_admin(turn, slot, &sqe);
        self.keep_alive(turn.now);
        reply
    }

    fn run_admin(&mut self, turn: &mut Turn, slot: u16, sqe: &Sqe) -> Result<Reply, Status> {
        let queue = self.queue.as_mut().ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
        if queue.id == 0 && sqe.opcode == admin::KEEP_ALIVE {
            return Ok(Reply::Value(0));
        }
        let (command, fabric) = (&self.commands[slot], turn.local.fabric.clone());
        let mut registry = fabric.registry();
        if queue.id != 0 {
            return registry.reserve(queue.controller, sqe, &command.data, (&self.address, slot));
        }
        if !registry.find(queue.controller)?.0.is_enabled() {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        let id = queue.controller;
        let reply = if sqe.opcode == admin::GET_LOG_PAGE {
            let reachable = fabric.listeners.iter().filter_map(|known| known.seen_from(self.local));
            logs::read(&mut registry, id, sqe, command.len, &reachable.collect::<Vec<_>>())?
        } else {
            let (controller, subsystem) = registry.find(id)?;
            let export = subsystem.map(|subsystem| &subsystem.export);
            match sqe.opcode {
                admin::IDENTIFY => identify::read(controller, export, sqe, command.len)?,
                admin::GET_FEATURES => features::get(controller, queue, sqe)?,
                admin::SET_FEATURES => features::set(controller, queue, sqe, &command.data)?,
                admin::ABORT => self.abort(turn, sqe),
                admin::ASYNC_EVENT if queue.event_requests.len() == limits::EVENT_REQUESTS => {
                    return Err(Status::EVENT_LIMIT_EXCEEDED);
                }
                admin::ASYNC_EVENT => match controller.take_event() {
                    Some(event) => Reply::Value(event),
                    None => {
                        queue.event_requests.push(slot);
                        Reply::Later
                    }
                },
                _ => return Err(Status::INVALID_OPCODE),
            }
        };
        // Reading a log or setting a feature can make an event due.
        self.tell_events(turn, registry.find(id)?.0);
        Ok(reply)
    }

    pub fn tell_events(&mut self, turn: &mut Turn, controller: &mut Controller) {
        while let Some(queue) = self.queue.as_mut().filter(|queue| !queue.event_requests.is_empty())
            && let Some(event) = controller.take_event()
        {
            let slot = queue.event_requests.remove(0);
            self.commands[slot].result = event;
            self.finish(turn, slot, Status::SUCCESS);
        }
    }

    /// A reset ends them with no response.
    pub fn drop_event_requests(&mut self) {
        for slot in self.queue.iter_mut().flat_map(|queue| queue.event_requests.drain(..)) {
            self.commands.remove(slot);
        }
    }

    /// Only event requests wait for long enough to be worth aborting. I/O is left to end by
    /// itself, which is always allowed.
    fn abort(&mut self, turn: &mut Turn, sqe: &Sqe) -> Reply {
        const NOT_ABORTED: u64 = 1;
        let (sqid, cid) = (sqe.cdw10 as u16, (sqe.cdw10 >> 16) as u16);
        let is_named = |slot: &mut u16| sqid == 0 && self.commands[*slot].sqe.cid == cid;
        let queue = self.queue.as_mut();
        let Some(slot) =
            queue.and_then(|queue| queue.event_requests.extract_if(.., is_named).next())
        else {
            return Reply::Value(NOT_ABORTED);
        };
        self.finish(turn, slot, Status::ABORT_REQUESTED);
        Reply::Value(0)
    }
}
