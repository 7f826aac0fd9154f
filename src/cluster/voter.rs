//! What a voter does with its promise, be it a site or the witness.

use uuid::Uuid;

use super::{Expected, Known, Reply, Report};
use crate::format::group_record::{Ballot, GroupRecord, Lineage, Promise};

pub const FOREIGN: &str = "it has the records of another cluster of this name";

/// What a voter is asked to agree to.
pub enum Motion {
    Claim(Ballot),
    File(GroupRecord),
}

/// The reply may be sent only once `promise` is durable. The voter becomes the incarnation `fresh`
/// if it has none, or has gone back behind what the asker has seen of it.
pub fn vote(
    promise: &mut Promise,
    motion: &Motion,
    expected: Option<&Expected>,
    fresh: Uuid,
) -> Reply {
    if expected.is_some_and(|expected| promise.group_record.excludes(&expected.lineage)) {
        return Reply::Refused(FOREIGN.into());
    }
    if promise.incarnation.is_nil() || expected.is_some_and(|it| promise.has_regressed(&it.seen)) {
        promise.incarnation = fresh;
    }
    let ballot = match motion {
        Motion::Claim(ballot) => ballot,
        Motion::File(group_record) => &group_record.version.ballot,
    };
    if let Err(higher) = promise.admit(ballot) {
        return Reply::Outranked(higher);
    }
    let group_record = match motion {
        Motion::Claim(_) => Some(promise.group_record.clone()),
        Motion::File(group_record) => {
            promise.file(group_record.clone());
            None
        }
    };
    if expected.is_none() {
        return group_record.map_or(Reply::Done, Reply::Granted);
    }
    let group_record = group_record.map(Box::new);
    Reply::Voted(Report { progress: promise.progress(), group_record, cannot_save: false })
}

pub fn report(promise: &Promise, known: &Known) -> Report {
    let is_cached = known.cached.as_ref().is_some_and(|(incarnation, version)| {
        *incarnation == promise.incarnation && *version == promise.group_record.version
    });
    let group_record = (!is_cached).then(|| Box::new(promise.group_record.clone()));
    Report { progress: promise.progress(), group_record, cannot_save: false }
}

/// Whether the witness's group record is not for a node of this lineage to touch. Unlike a site,
/// a witness may be shared, so even a group with no volumes keeps its place there.
pub fn is_taken(group_record: &GroupRecord, by: &Lineage) -> bool {
    group_record.excludes(by) || (group_record.group_id().is_some() && !group_record.is_kin(by))
}
