//! What a voter does with its deed, be it a site or the witness.

use uuid::Uuid;

use super::{Expected, Known, Reply, Report};
use crate::format::ledger::{Deed, Ledger, Lineage, Title};

pub const FOREIGN: &str = "it has the records of another cluster of this name";

/// What a voter is asked to agree to.
pub enum Motion {
    Claim(Title),
    File(Ledger),
}

/// The reply may be sent only once `deed` is durable. The voter becomes the incarnation `fresh` if
/// it has none, or has gone back behind what the asker has seen of it.
pub fn vote(deed: &mut Deed, motion: &Motion, expected: Option<&Expected>, fresh: Uuid) -> Reply {
    if expected.is_some_and(|expected| deed.ledger.excludes(&expected.lineage)) {
        return Reply::Refused(FOREIGN.into());
    }
    if deed.incarnation.is_nil() || expected.is_some_and(|it| deed.has_regressed(&it.seen)) {
        deed.incarnation = fresh;
    }
    let title = match motion {
        Motion::Claim(title) => title,
        Motion::File(ledger) => &ledger.edition.title,
    };
    if let Err(higher) = deed.admit(title) {
        return Reply::Outranked(higher);
    }
    let ledger = match motion {
        Motion::Claim(_) => Some(deed.ledger.clone()),
        Motion::File(ledger) => {
            deed.file(ledger.clone());
            None
        }
    };
    if expected.is_none() {
        return ledger.map_or(Reply::Done, Reply::Granted);
    }
    let ledger = ledger.map(Box::new);
    Reply::Voted(Report { progress: deed.progress(), ledger, cannot_save: false })
}

pub fn report(deed: &Deed, known: &Known) -> Report {
    let is_cached = known.cached.as_ref().is_some_and(|(incarnation, edition)| {
        *incarnation == deed.incarnation && *edition == deed.ledger.edition
    });
    let ledger = (!is_cached).then(|| Box::new(deed.ledger.clone()));
    Report { progress: deed.progress(), ledger, cannot_save: false }
}

/// Whether the witness's `ledger` is not for a node of this lineage to touch. Unlike a site, a
/// witness may be shared, so even a group with no volumes keeps its place there.
pub fn is_taken(ledger: &Ledger, by: &Lineage) -> bool {
    ledger.excludes(by) || (ledger.group().is_some() && !ledger.is_kin(by))
}
