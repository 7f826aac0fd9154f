//! Runs a job of any kind, from its first attempt to its answer.

use std::rc::Rc;

use super::channel::{Job, JobKind};
use super::local::Core;
use super::request::RequestError;
use super::task::{Stop, Task};
use super::volume::Volume;
use crate::gate::Class;
use crate::layout::MemberSet;
use crate::raid::read::confirm::confirm;
use crate::raid::read::fetch::fetch;
use crate::raid::repair::resync::repair;
use crate::raid::repair::scrub::scrub;
use crate::raid::stripe::leaf::abandon_leaf;
use crate::raid::write::update::write;

pub async fn run(core: Rc<Core>, volume: Rc<Volume>, id: u16, job: Job) {
    core.slot(id).borrow_mut().class = match job.kind {
        JobKind::Repair { .. } | JobKind::Scrub => Class::Rebuild,
        // A ping must not queue behind the commands of a slow drive.
        JobKind::Confirm => Class::Meta,
        _ => Class::Host,
    };
    let task = Task::new(core, volume, id, job.origin);
    let result = loop {
        let attempt = match job.kind {
            JobKind::Fetch { slow, bad } => fetch(&task, job.piece, slow, bad).await,
            JobKind::Write { .. } | JobKind::CompareAndWrite { .. } => write(&task, &job).await,
            JobKind::Flush => task.flush().await,
            JobKind::Confirm => confirm(&task).await,
            JobKind::Repair { bad } => repair(&task, job.piece.band, bad).await,
            JobKind::Scrub => scrub(&task, job.piece.band).await,
        };
        task.abandon(MemberSet::ALL);
        abandon_leaf(&task, &mut task.slot().leaf);
        task.slot().clear();
        match attempt {
            Ok(()) => break Ok(None),
            Err(Stop::Retry) => {}
            Err(Stop::Short) => break Err(RequestError::Unreadable),
            Err(Stop::Fail(error)) => break Err(error),
        }
    };
    task.answer(result);
}
