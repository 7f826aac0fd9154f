//! Reading members' records, and judging how one history relates to another.

use drivers::IoError;

use super::Volume;
use super::state::margin_of;
use crate::control::node::Node;
use crate::format::frame::{self, FormatError, Kind};
use crate::format::group_record::Vote;
use crate::format::label::Area;
use crate::format::record::{Description, Member, Record, Stamp};
use crate::layout::MemberSet;
use crate::raid::ports::PortId;

/// An area of a drive that is open, and the record in it.
pub struct Found {
    pub port: PortId,
    pub area: Area,
    pub record: Result<Record, FormatError>,
    /// The superblock that is safe to overwrite.
    pub next_superblock: u64,
}

/// Without `with_log` the record may be out of date, but it names its volume.
pub async fn read_record(
    node: &Node,
    port: PortId,
    area: Area,
    with_log: bool,
) -> Result<Found, IoError> {
    let (head, room) = (area.head.start, area.superblock_bytes);
    let mut found = Found { port, area, record: Err(FormatError::Absent), next_superblock: 0 };
    for index in 0..2 {
        let frame = node
            .read_frame(port, head + index * room, room, Kind::Superblock, found.area.id)
            .await?;
        let record = frame.and_then(|frame| {
            Record::from_superblock(frame::open(Kind::Superblock, found.area.id, &frame)?)
        });
        let rank = |record: &Result<Record, FormatError>| match record {
            Err(error) => (matches!(error, FormatError::Newer(_)), None, Some(*error)),
            Ok(record) => (false, Some(record.description.stamp), None),
        };
        if rank(&record) > rank(&found.record) {
            (found.record, found.next_superblock) = (record, index ^ 1);
        }
    }
    if let (true, Ok(record)) = (with_log, &mut found.record) {
        let log = node.read_record_log(port, head + 2 * room, found.area.id).await?;
        if let Err(error) = record.replay(found.area.id, &log) {
            found.record = Err(error);
        }
    }
    Ok(found)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Holds all that the volume's stale map says it does.
    Faithful,
    /// Holds nothing that can be believed: it is new, damaged, or an old image of itself.
    Blank,
    /// Was served without the members that the volume went on with.
    Diverged,
    /// Belongs to a later release, or now to another volume. It is not to be touched.
    Foreign,
}

impl Found {
    pub fn description(&self) -> Option<&Description> {
        self.record.as_ref().ok().map(|record| &record.description)
    }

    /// How this area, which is `member` of `volume`, stands to the volume's history.
    pub fn standing(&self, volume: &Description, member: &Member) -> Standing {
        let theirs = match &self.record {
            Ok(record) if record.description.uuid == volume.uuid => &record.description,
            Ok(_) | Err(FormatError::Newer(_)) => return Standing::Foreign,
            Err(_) => return Standing::Blank,
        };
        let is_ours = |area: &u64| {
            let is_current =
                !volume.select(|other| other.current && other.area == *area).is_empty();
            *area != member.area && (is_current || member.survivors.contains(area))
        };
        let went_on = if member.current {
            theirs.stamp.generation > volume.stamp.generation
        } else {
            theirs.stamp > member.held
        };
        if theirs.stamp < member.held {
            Standing::Blank
        } else if went_on && !theirs.areas(theirs.current()).iter().any(is_ours) {
            Standing::Diverged
        } else {
            Standing::Faithful
        }
    }

    fn lacks_record(&self) -> bool {
        matches!(self.record, Err(FormatError::Absent | FormatError::Damaged))
    }

    /// Whether this area, which `volume` has replaced, had gone on without any area that `volume`
    /// has had since. It may then hold writes that no other drive has.
    pub fn went_on_alone(&self, volume: &Description) -> bool {
        let Some(theirs) = self.description() else { return false };
        let lists = |description: &Description, area: u64| {
            description.retired.contains(&area)
                || !description.select(|member| member.area == area).is_empty()
        };
        let (ours, companions) = (volume.areas(volume.all()), theirs.areas(theirs.current()));
        volume.retired.contains(&self.area.id)
            && ours.iter().any(|&area| lists(theirs, area))
            && companions.iter().all(|&area| area == self.area.id || !lists(volume, area))
    }

    pub fn is_voted(&self, vote: &Vote) -> bool {
        vote.current.contains(&self.area.id)
            && self.description().is_some_and(|theirs| theirs.stamp.generation >= vote.floor)
    }
}

/// Whether the drives show that the volume went on from `vote`, so that a later vote was lost.
///
/// A record with a higher generation than the vote's comes either from after the vote, or from a
/// member that was forced online elsewhere, which the vote outranks.
pub fn is_superseded(vote: &Vote, found: &[Found]) -> bool {
    let is_named = |area: u64| vote.current.contains(&area);
    let descends = |area: u64, later: &Description| {
        let took_part = |member: &Member| member.held.generation >= vote.generation;
        is_named(area)
            || !later.select(|member| is_named(member.area) && took_part(member)).is_empty()
    };
    // Members that were replaced are in no later record, and know nothing of what came after them.
    let is_found = |area: u64| found.iter().any(|found| found.area.id == area);
    let was_left_behind = |voted: &Found, later: &Description| {
        voted.description().is_some_and(|theirs| {
            let unseen = theirs.select(|member| is_named(member.area) && !is_found(member.area));
            later.select(|member| member.area == voted.area.id).is_empty()
                && margin_of(theirs, unseen).is_some()
        })
    };
    let records = found.iter().filter_map(|found| Some((found.area.id, found.description()?)));
    records.filter(|(_, record)| record.stamp.generation > vote.generation).any(|(area, later)| {
        descends(area, later)
            || found.iter().any(|voted| voted.is_voted(vote) && was_left_behind(voted, later))
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Current,
    /// The vote names other members.
    OutOfDate,
    /// The missing members could have gone on alone, and no vote says whether they did.
    Unproven,
}

/// Whether `newest`, the newest record on the `present` members, is the volume's newest.
/// `traced` is a generation that other drives know the volume to have reached.
pub fn prove(
    newest: &Description,
    present: MemberSet,
    found: &[Found],
    vote: Option<&Vote>,
    traced: u64,
) -> Proof {
    // A new member that is here, and was never given a record, cannot have served.
    let is_unused = |member: &Member| {
        member.held == Stamp::default()
            && found.iter().any(|found| found.area.id == member.area && found.lacks_record())
    };
    let absent = newest.all() & !present & !newest.select(is_unused);
    let is_behind = traced > newest.stamp.generation;
    if let Some(vote) = vote {
        let voted = found.iter().any(|found| found.is_voted(vote));
        let names_others =
            !newest.select(|member| vote.current.contains(&member.area)).is_subset(present);
        if voted && vote.generation >= newest.stamp.generation.max(traced) {
            return Proof::Current;
        } else if !voted
            && (names_others || vote.generation > newest.stamp.generation)
            && present != newest.all()
        {
            return Proof::OutOfDate;
        }
    }
    if (!newest.current().intersects(absent) && !is_behind) || margin_of(newest, absent).is_none() {
        Proof::Current
    } else {
        Proof::Unproven
    }
}

impl Volume {
    /// Whether an area that is no longer listed can be freed. One that was replaced in the belief
    /// that it was stale, and shows otherwise, becomes a read-only volume instead.
    pub async fn may_free(&self, port: PortId, area: &Area) -> bool {
        let read = read_record(&self.node, port, area.clone(), true);
        let Some(Ok(found)) = self.node.runtime.unless(|| !self.node.is_open(port), read).await
        else {
            return false;
        };
        if found.description().is_some_and(|theirs| theirs.uuid != self.uuid) {
            return false;
        } else if !found.went_on_alone(&self.description()) {
            return true;
        }
        let history = found.description().map(|theirs| theirs.areas(theirs.current()));
        let secede = async {
            let mut areas = self.find_areas().await;
            areas.retain(|other| history.iter().flatten().any(|&id| id == other.area.id));
            self.secede_diverged(areas.iter().collect()).await;
        };
        let _ = self.during(secede).await;
        false
    }
}
