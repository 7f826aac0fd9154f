//! Creating a volume. It exists once this node's records say so; before that it is rolled back.

use std::rc::Rc;

use uuid::Uuid;

use super::state::margin_of;
use crate::api::{CallError, Consistency, ErrorKind, VolumeSpec};
use crate::control::calls::refuse;
use crate::control::discovery::Phase;
use crate::control::drive::DriveSlot;
use crate::control::labels::Content;
use crate::control::node::Node;
use crate::control::runtime::join_all;
use crate::format::frame::{self, Kind};
use crate::format::group_record::{Existence, KnownVolume};
use crate::format::label::{Area, RESERVED};
use crate::format::map::Map;
use crate::format::record::{self, Description, Export, Member, Record, Stamp};
use crate::health::DriveState;
use crate::layout::{Epoch, Extent, Geometry, MAX_CHUNK, MemberIndex, MemberSet, UNIT};
use crate::units::Size;

/// Regions of a new volume. It can grow to at least four times that.
const NEW_REGIONS: u64 = 1 << 16;
const MAX_REGION: u64 = 1 << 30;
pub const MAX_VOLUMES: usize = 1024;

/// The least sizes of a new volume's parts. The simulator shrinks them to reach their limits.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub region: u32,
    pub journal: u32,
}

impl Default for Sizing {
    fn default() -> Self {
        Self { region: 1 << 20, journal: 2 << 20 }
    }
}

fn head_bytes(volume: &Description) -> u64 {
    (record::record_bytes(volume.superblock_bytes) + u64::from(volume.geometry.journal))
        .next_multiple_of(RESERVED)
}

/// What each member takes of its drive.
pub fn area_bytes(volume: &Description) -> u64 {
    head_bytes(volume) + volume.member_bytes()
}

impl Member {
    fn new(area: &Area, drive: Uuid, drive_name: &str, plex: usize, column: usize) -> Self {
        Self {
            area: area.id,
            drive,
            drive_name: drive_name.into(),
            plex: plex as u8,
            column: column as u8,
            head: area.head.start,
            data: area.data.clone(),
            current: false,
            held: Stamp::default(),
            survivors: Vec::new(),
            replaces: None,
        }
    }
}

impl Node {
    /// A write must never need more scratch memory than its share.
    pub fn check_fits(&self, geometry: &Geometry) -> Result<(), String> {
        let needed = 4 * geometry.width() * geometry.chunk as usize;
        let buffers = Size((needed as u64 * 8 / 3).next_multiple_of(RESERVED));
        if needed <= self.limits.scratch_bytes() {
            Ok(())
        } else {
            Err(format!("its layout and chunk need `buffers` of at least {buffers}"))
        }
    }

    fn describe(&self, spec: &VolumeSpec) -> Result<Description, String> {
        spec.check().map_err(|invalid| format!("{}: {}", invalid.key, invalid.message))?;
        let (k, m) = spec.columns();
        let size = spec.size.0 / u64::from(spec.block_size) * u64::from(spec.block_size);
        let member = size.div_ceil(k as u64);
        // With one column nothing is striped, and the chunk only bounds a lock.
        let chunk =
            if k + m == 1 { MAX_CHUNK.min(self.sizing.region) } else { spec.chunk.0 as u32 };
        let region = member
            .div_ceil(NEW_REGIONS)
            .next_power_of_two()
            .max(self.sizing.region.max(chunk).into());
        if region > MAX_REGION {
            return Err(format!(
                "a member holds at most {}; use more data drives, or several volumes",
                Size(MAX_REGION * NEW_REGIONS)
            ));
        }
        let journal = (member / 16).min(32 * u64::from(self.sizing.journal)) as u32;
        let journal =
            journal.max(self.sizing.journal).max(2 * (chunk + UNIT)).next_multiple_of(UNIT);
        let journal = if m > 0 && spec.consistency == Consistency::Journal { journal } else { 0 };
        let geometry = Geometry {
            k: k as u8,
            m: m as u8,
            chunk,
            block: spec.block_size,
            region: region as u32,
            journal,
        };
        self.check_fits(&geometry)?;
        Ok(Description {
            uuid: self.random_uuid(),
            name: spec.name.clone(),
            home: self.identity(),
            claim: self.wall_clock().0,
            restricted: false,
            geometry,
            size,
            superblock_bytes: record::superblock_bytes(k + m),
            stamp: Stamp { generation: 1, transaction: 1 },
            members: Vec::new(),
            retired: Vec::new(),
            outcasts: Vec::new(),
            journal_pollers: 1,
            journal_salt: self.platform.random(),
            watermark: Epoch::ZERO,
            lost: Default::default(),
            export: Export {
                allow_any_host: spec.allow_any_host,
                hosts: spec.hosts.clone(),
                ..Export::default()
            },
        })
    }

    /// Refuses a drive that cannot take a member of `volume` now.
    pub fn check_drive_takes(
        &self,
        slot: &DriveSlot,
        volume: &Description,
        group: &str,
    ) -> Result<(), CallError> {
        let (name, needed, state) =
            (&slot.spec.name, area_bytes(volume), self.drive_state(slot.index));
        if slot.spec.owner() != group {
            let owner = slot.spec.owner();
            Err(ErrorKind::Invalid.because(format!(
                "drive {name} is {owner}'s, and the volume {group}'s; name drives with one `owner`"
            )))
        } else if slot.port().is_none() || !matches!(state, DriveState::Up | DriveState::Stalled) {
            let why =
                slot.error.borrow().as_ref().map(|error| format!(": {error}")).unwrap_or_default();
            Err(ErrorKind::Refused.because(format!("drive {name} is {state}{why}")))
        } else if let Content::Untouchable(why) = &*slot.content.borrow() {
            Err(ErrorKind::Refused.because(format!("drive {name} cannot be used: {why}")))
        } else if slot.free_bytes() < needed {
            let (free, needed) = (Size(slot.free_bytes()), Size(needed));
            Err(ErrorKind::Invalid.because(format!(
                "drive {name} has {free:#} free, and a member needs {needed}; use a larger drive \
                 or a smaller volume"
            )))
        } else {
            Ok(())
        }
    }

    /// Labels the drive if it is blank, which is when it may turn out to be a second path.
    async fn prepare_drive(self: &Rc<Self>, slot: &DriveSlot) -> Result<(), CallError> {
        let name = &slot.spec.name;
        let failed = |error| ErrorKind::Failed.because(format!("drive {name} failed: {error}"));
        self.label_if_blank(slot).await.map_err(failed)?;
        match &*slot.content.borrow() {
            Content::Untouchable(why) => refuse(format!("drive {name} cannot be used: {why}")),
            _ => Ok(()),
        }
    }

    /// The drives of a new volume, plex by plex.
    async fn choose_drives(
        self: &Rc<Self>,
        spec: &VolumeSpec,
        volume: &Description,
    ) -> Result<Vec<Rc<DriveSlot>>, CallError> {
        if !spec.drives.is_empty() {
            return spec.drives.iter().map(|name| self.drive_named(name)).collect();
        }
        let mut unfit = Vec::new();
        'placing: loop {
            let slots = self.place(
                |drive| drive.owner() == self.group_of(spec) && !unfit.contains(&drive.name),
                |placer, superblock| {
                    placer.volume(superblock, spec.columns(), spec.plexes(), area_bytes(volume))
                },
            )?;
            for slot in &slots {
                if self.prepare_drive(slot).await.is_err() {
                    unfit.push(slot.spec.name.clone());
                    continue 'placing;
                }
            }
            return Ok(slots);
        }
    }

    /// Takes a member's space on a drive.
    pub async fn provision(
        self: &Rc<Self>,
        slot: &DriveSlot,
        volume: &Description,
        plex: usize,
        column: usize,
    ) -> Result<Member, CallError> {
        let (name, id) = (&slot.spec.name, self.platform.random());
        self.prepare_drive(slot).await?;
        let port = slot
            .port()
            .ok_or_else(|| ErrorKind::Failed.because(format!("drive {name} went down")))?;
        let member = self.relabel(port, |label| {
            let mut free = label.free(slot.size());
            let head =
                free.take(head_bytes(volume), head_bytes(volume)).and_then(|mut head| head.pop());
            let data = free.take(volume.member_bytes(), volume.geometry.region.into());
            let (head, data) = head.zip(data).ok_or_else(|| {
                format!(
                    "the free space of drive {name} is too little or too scattered; use \
                     another drive"
                )
            })?;
            let area = Area {
                id,
                volume: volume.uuid,
                name: volume.name.clone(),
                superblock_bytes: volume.superblock_bytes,
                head,
                data,
            };
            let member = Member::new(&area, label.drive, name, plex, column);
            label.areas.push(area);
            Ok(member)
        });
        member.await.map_err(|error| ErrorKind::Failed.because(error))
    }

    /// A volume `listed` in the config may start without drives that are down, if those cannot be
    /// hiding a volume of its name.
    pub async fn create_volume(
        self: &Rc<Self>,
        spec: &VolumeSpec,
        listed: bool,
    ) -> Result<Vec<String>, CallError> {
        let _turn = self.runtime.lock(&self.changing).await;
        let group = self.group_of(spec);
        let is_offered = !listed
            && self.cluster().is_some_and(|cluster| {
                cluster.offers().iter().any(|offer| offer.name == spec.name)
            });
        if !matches!(self.phase(group), Phase::Assembling | Phase::Serving) {
            return refuse(format!(
                "the drives of {group} are not in use here; run that on the node that serves its \
                 volumes"
            ));
        } else if is_offered || self.volumes().iter().any(|volume| volume.base_name == spec.name) {
            return Err(ErrorKind::Refused.because(format!(
                "there already is a volume {:?}; choose another name",
                spec.name
            )));
        } else if self.volumes().len() >= MAX_VOLUMES {
            return Err(ErrorKind::Refused
                .because(format!("an appliance has at most {MAX_VOLUMES} volumes")));
        }
        let mut volume = self.describe(spec).map_err(|why| ErrorKind::Invalid.because(why))?;
        if listed {
            self.check_never_existed(spec)?;
        }
        let slots = self.choose_drives(spec, &volume).await?;
        let width = volume.geometry.width();
        let stand_in = |(index, slot): (usize, &Rc<DriveSlot>)| {
            let (head, data) = (
                Extent { start: 0, len: 0 },
                vec![Extent { start: 0, len: volume.member_bytes() }],
            );
            let area = Area {
                id: self.platform.random(),
                volume: volume.uuid,
                name: String::new(),
                superblock_bytes: 0,
                head,
                data,
            };
            Some(Member::new(&area, Uuid::nil(), &slot.spec.name, index / width, index % width))
        };
        volume.members = slots.iter().enumerate().map(stand_in).collect();
        let down: MemberSet = slots
            .iter()
            .enumerate()
            .filter(|(_, slot)| slot.port().is_none())
            .map(|(index, _)| MemberIndex::new(index))
            .collect();
        let excused =
            listed && margin_of(&volume, down).is_none() && margin_of(&volume, !down).is_some();
        let present: Vec<_> = slots
            .iter()
            .enumerate()
            .filter(|(index, _)| !excused || !down.contains(MemberIndex::new(*index)))
            .collect();
        present.iter().try_for_each(|(_, slot)| self.check_drive_takes(slot, &volume, group))?;
        for (_, slot) in &present {
            self.prepare_drive(slot).await?;
        }

        let uuid = volume.uuid;
        let volatile = slots
            .iter()
            .all(|slot| slot.info.borrow().as_ref().is_some_and(|info| !info.persistent));
        let known = KnownVolume {
            volatile,
            native: true,
            ..KnownVolume::new(spec.name.clone(), group, Existence::Creating)
        };
        self.record_soon(|records| drop(records.volumes.insert(uuid, known)));
        self.settle_group_record(group).await.inspect_err(|_| {
            // Nothing is on the drives yet, so there is nothing to remember.
            self.record_soon(|records| drop(records.volumes.remove(&uuid)))
        })?;
        let written = self.write_first_records(volume, &present).await;
        let existence = if written.is_ok() { Existence::Exists } else { Existence::RolledBack };
        self.note_volume(uuid, |known| known.existence = existence);
        self.settle_group_record(group).await?;
        written?;
        self.discover_volumes();
        if let Some(volume) = self.volume(uuid) {
            self.runtime.until(|| volume.is_retired() || !volume.name.borrow().is_empty()).await;
        }
        self.tell("volume-created", &spec.name, format!("holds {}, as {}", spec.size, spec.layout));
        let warnings = self.placement_warnings(uuid);
        warnings.iter().for_each(|warning| self.warn("placement", &spec.name, warning.clone()));
        Ok(warnings)
    }

    async fn write_first_records(
        self: &Rc<Self>,
        mut volume: Description,
        slots: &[(usize, &Rc<DriveSlot>)],
    ) -> Result<(), CallError> {
        let width = volume.geometry.width();
        let members = join_all(
            slots
                .iter()
                .map(|(index, slot)| self.provision(slot, &volume, index / width, index % width)),
        )
        .await;
        for ((index, _), member) in slots.iter().zip(members) {
            volume.members[*index] = Some(Member { current: true, ..member? });
        }
        let mut record = Record { map: Map::default(), description: volume };
        record.map.grow(record.description.regions());
        let superblock = record
            .superblock()
            .ok_or_else(|| ErrorKind::Invalid.because("the list of hosts is too long"))?;
        let writes = slots.iter().map(async |(index, slot)| {
            let (member, port) =
                (record.description.member(MemberIndex::new(*index)), slot.port()?);
            let frame = frame::seal(Kind::Superblock, member.area, &superblock);
            self.runtime
                .unless(|| !self.is_open(port), self.write(port, member.head, &frame, true))
                .await?
                .ok()
        });
        let all_written = join_all(writes).await.iter().all(Option::is_some);
        if all_written {
            Ok(())
        } else {
            Err(ErrorKind::Failed
                .because("a drive failed while the volume was being written to it"))
        }
    }
}
