//! Get and Set Features.

use drivers::nvme::{Sqe, Status, feature};

use super::command::Reply;
use super::controller::Controller;
use super::limits;
use super::queue::Queue;

const SAVE: u32 = 1 << 31;
/// Submission and completion queues, each less one.
const QUEUE_COUNTS: u32 = (limits::IO_QUEUES as u32 - 1) * 0x1_0001;

/// The value of a feature that cannot be changed.
fn fixed(id: u8) -> Result<u32, Status> {
    match id {
        feature::ARBITRATION
        | feature::POWER_MANAGEMENT
        | feature::TEMPERATURE_THRESHOLD
        | feature::ERROR_RECOVERY
        | feature::WRITE_ATOMICITY => Ok(0),
        feature::VOLATILE_WRITE_CACHE | feature::RESERVATION_PERSISTENCE => Ok(1),
        _ => Err(Status::INVALID_FIELD),
    }
}

pub fn get(controller: &Controller, queue: &Queue, sqe: &Sqe) -> Result<Reply, Status> {
    let settings = &controller.settings;
    let value = match sqe.cdw10 as u8 {
        feature::ASYNC_EVENTS => settings.event_switches,
        feature::KEEP_ALIVE_TIMER => queue.keep_alive_ms,
        _ if queue.is_discovery => return Err(Status::INVALID_FIELD),
        feature::NUMBER_OF_QUEUES => QUEUE_COUNTS,
        feature::RESERVATION_MASK => settings.notification_mask,
        feature::HOST_BEHAVIOR => return Ok(Reply::Data(vec![settings.delays_retries.into()])),
        feature::HOST_IDENTIFIER => return Ok(Reply::Data(controller.host.id.into())),
        other => fixed(other)?,
    };
    Ok(Reply::Value(value.into()))
}

pub fn set(
    controller: &mut Controller,
    queue: &mut Queue,
    sqe: &Sqe,
    data: &[u8],
) -> Result<Reply, Status> {
    let (settings, value) = (&mut controller.settings, sqe.cdw11);
    match sqe.cdw10 as u8 {
        _ if sqe.cdw10 & SAVE != 0 => return Err(Status::FEATURE_NOT_SAVEABLE),
        feature::ASYNC_EVENTS => settings.event_switches = value,
        feature::KEEP_ALIVE_TIMER => queue.keep_alive_ms = value,
        _ if queue.is_discovery => return Err(Status::INVALID_FIELD),
        feature::NUMBER_OF_QUEUES if value as u16 == u16::MAX || value >> 16 == 0xffff => {
            return Err(Status::INVALID_FIELD);
        }
        feature::NUMBER_OF_QUEUES
            if controller.queues.range(1..).all(|(_, known)| known.ending) =>
        {
            return Ok(Reply::Value(QUEUE_COUNTS.into()));
        }
        // The host's identifier comes with Connect.
        feature::NUMBER_OF_QUEUES | feature::HOST_IDENTIFIER => {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        feature::RESERVATION_MASK => settings.notification_mask = value,
        feature::HOST_BEHAVIOR => {
            settings.delays_retries = *data.first().ok_or(Status::SGL_LENGTH_INVALID)? == 1;
            controller.refresh_queues(None);
        }
        other if fixed(other)? == value => {}
        _ => return Err(Status::FEATURE_NOT_CHANGEABLE),
    }
    Ok(Reply::Value(0))
}
