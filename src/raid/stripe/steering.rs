//! Choosing the members that are expected to answer a read soonest.

use crate::layout::{MemberIndex, MemberSet, Piece};
use crate::raid::ports::Ports;
use crate::raid::view::View;
use crate::time::Time;

/// Where a read of one chunk goes.
pub enum Source {
    Copy(MemberIndex),
    /// A lagging copy that is being timed. The read is raced from the start.
    Raced(MemberIndex),
    /// No copy will do, or a reconstruction is quicker.
    Stripe,
}

#[inline]
fn nearest(view: &View, copies: MemberSet) -> MemberSet {
    let near = copies & !view.distant;
    if near.is_empty() { copies } else { near }
}

/// Those of `members` whose drives answer reads much later than others do.
#[inline]
pub fn lagging<W: Copy>(view: &View, ports: &Ports<W>, members: MemberSet) -> MemberSet {
    members.filter(|member| ports.is_lagging(view.members[member].port))
}

/// The copy to read: a near one, and among those the one that should answer soonest.
#[inline]
pub fn best_copy<W: Copy>(view: &View, ports: &Ports<W>, copies: MemberSet) -> Option<MemberIndex> {
    let copies = nearest(view, copies);
    if let Some(member) = copies.sole() {
        return Some(member);
    }
    copies.iter().min_by_key(|&member| ports.read_cost(view.members[member].port))
}

/// Where to read `piece`, of which `copies` are healthy and current.
#[inline]
pub fn choose_source<W: Copy>(
    view: &View,
    ports: &mut Ports<W>,
    piece: Piece,
    copies: MemberSet,
    now: Time,
) -> Source {
    if lagging(view, ports, nearest(view, copies)).is_empty() {
        best_copy(view, ports, copies).map_or(Source::Stripe, Source::Copy)
    } else {
        avoid_lagging(view, ports, piece, copies, now)
    }
}

#[cold]
fn avoid_lagging<W: Copy>(
    view: &View,
    ports: &mut Ports<W>,
    piece: Piece,
    mut copies: MemberSet,
    now: Time,
) -> Source {
    let healthy = view.readers[0] & view.trusted(piece.band.at);
    let quick = healthy & !lagging(view, ports, healthy);
    if view.can_give(piece.band.at, quick, piece.shards()) {
        let is_due = |&member: &MemberIndex| ports.claim_timed_read(view.members[member].port, now);
        if let Some(member) = (copies & !quick).iter().find(is_due) {
            return Source::Raced(member);
        }
        copies &= quick;
    }
    best_copy(view, ports, copies).map_or(Source::Stripe, Source::Copy)
}
