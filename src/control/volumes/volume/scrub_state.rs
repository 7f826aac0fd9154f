//! What the control core knows of scrubs, beyond what the volumes' records hold.

use std::cell::RefCell;
use std::collections::BTreeMap;

use uuid::Uuid;

use crate::format::record::Description;
use crate::format::scrub::Pass;
use crate::time::{Span, Time};

/// One volume's, for one session.
#[derive(Default)]
pub struct Scrub {
    /// The scrub that is under way. It is ahead of the one in the record.
    pub pass: Option<Pass>,
    /// Rises whenever a pass begins or ends, so that work on an earlier one is thrown away.
    pub number: u64,
    /// Of that pass, or of the last in this session.
    pub progress: Option<ScrubProgress>,
    /// `None` until the session has begun.
    pub wait: Option<Wait>,
}

/// In regions that have been written.
#[derive(Clone, Copy)]
pub struct ScrubProgress {
    pub regions: u32,
    pub done: u32,
    /// When it began or resumed, and how many regions were done then.
    pub started: Time,
    pub done_at_start: u32,
}

/// The wait for the next scrub when it was last put in the record. It goes on from there by the
/// control core's own clock, which nobody can set.
#[derive(Clone, Copy)]
pub struct Wait {
    pub span: Span,
    pub at: Time,
    /// The wall clock less the control core's. It differs once the wall clock has been stepped.
    pub wall_offset: u64,
}

impl Wait {
    pub fn by(self, now: Time) -> Span {
        self.span.saturating_add(now - self.at)
    }
}

/// The drives of each volume whose scrub is at work.
#[derive(Default)]
pub struct Turns(RefCell<BTreeMap<Uuid, Vec<Uuid>>>);

/// One volume's place among the [`Turns`], which it gives up when this is dropped.
pub struct Turn<'a> {
    turns: &'a Turns,
    volume: Uuid,
}

impl Turns {
    pub fn of(&self, volume: Uuid) -> Turn<'_> {
        Turn { turns: self, volume }
    }
}

impl Turn<'_> {
    /// Whether no other volume's scrub is at work on a drive of this one.
    pub fn is_free(&self, ours: &Description) -> bool {
        self.turns.0.borrow().iter().all(|(volume, drives)| {
            *volume == self.volume
                || ours.members().all(|(_, member)| !drives.contains(&member.drive))
        })
    }

    pub fn take(&self, ours: &Description) {
        let drives = ours.members().map(|(_, member)| member.drive).collect();
        self.turns.0.borrow_mut().insert(self.volume, drives);
    }

    pub fn give_up(&self) {
        self.turns.0.borrow_mut().remove(&self.volume);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.give_up();
    }
}
