//! What is on each drive, and the transactions that change its label.

use std::collections::BTreeMap;

use drivers::{BALLAST_LABEL, IoError, Op, PROBE_BYTES};
use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::runtime::join_all;
use super::volume::read_record;
use crate::format::frame::{FormatError, Kind};
use crate::format::label::{self, Area, COPY_BYTES, Label, RESERVED};
use crate::format::mailbox;
use crate::format::record::{Description, Member, record_bytes};
use crate::units::{SECOND, Size};
use crate::volume::ports::PortId;

#[derive(Clone, Debug, Default)]
pub enum Content {
    /// Never read.
    #[default]
    Unknown,
    Blank,
    /// With, by area, the volume that the area's own record names.
    Labelled(Label, BTreeMap<u64, Uuid>),
    /// Must not be written, for this reason.
    Untouchable(String),
}

impl DriveSlot {
    pub fn label<T>(&self, look: impl FnOnce(&Label) -> T) -> Option<T> {
        match &*self.content.borrow() {
            Content::Labelled(label, _) => Some(look(label)),
            _ => None,
        }
    }

    /// Each area, with its volume and whether its record confirms that.
    pub fn areas(&self) -> Vec<(Area, Uuid, bool)> {
        let Content::Labelled(label, owners) = &*self.content.borrow() else { return Vec::new() };
        let owner = |area: &Area| {
            (
                area.clone(),
                *owners.get(&area.id).unwrap_or(&area.volume),
                owners.contains_key(&area.id),
            )
        };
        label.areas.iter().map(owner).collect()
    }

    /// Whether, when last seen, it had this member's area.
    pub fn carries(&self, volume: Uuid, member: &Member) -> bool {
        let Content::Labelled(label, owners) = &*self.content.borrow() else { return false };
        label.drive == member.drive
            && label
                .area(member.area)
                .is_some_and(|area| *owners.get(&area.id).unwrap_or(&area.volume) == volume)
    }

    pub fn free_bytes(&self) -> u64 {
        match &*self.content.borrow() {
            Content::Blank => (self.size() / RESERVED).saturating_sub(2) * RESERVED,
            Content::Labelled(label, _) => label.free(self.size()).bytes(),
            Content::Unknown | Content::Untouchable(_) => 0,
        }
    }
}

/// The newest of the copies, or else the most telling error.
pub fn newest_label(copies: &[Result<Label, FormatError>]) -> Result<&Label, FormatError> {
    let worst = copies
        .iter()
        .filter_map(|copy| copy.as_ref().err().copied())
        .max()
        .unwrap_or(FormatError::Absent);
    let newest = copies.iter().flatten().max_by_key(|label| label.transaction);
    newest.filter(|_| !matches!(worst, FormatError::Newer(_))).ok_or(worst)
}

impl Node {
    /// Finds out what is on a drive that has just been opened.
    pub(super) async fn survey(&self, slot: &DriveSlot, port: PortId) -> Result<(), IoError> {
        let offsets = label::copies(slot.size()).concat();
        let reads = offsets.iter().map(async |&offset| {
            Ok(self
                .read_frame(port, offset, COPY_BYTES, Kind::Label, 0)
                .await?
                .and_then(|frame| Label::decode(&frame)))
        });
        let copies = join_all(reads).await.into_iter().collect::<Result<Vec<_>, IoError>>()?;
        let wipe = format!("if none of it is needed, run `ballast drive wipe {}`", slot.spec.name);
        // A surviving copy does not make the drive ours if something else has since been put on it.
        let foreign = if copies[0].is_ok() { None } else { self.probe(slot, port).await? };
        let content = match (newest_label(&copies), foreign) {
            (_, Some(what)) if what != BALLAST_LABEL => {
                Content::Untouchable(format!("it holds {what}; {wipe}"))
            }
            (Err(FormatError::Absent), None) => Content::Blank,
            (Err(error @ FormatError::Newer(_)), _) => {
                Content::Untouchable(format!("its label cannot be used: {error}"))
            }
            (Err(_), _) => {
                Content::Untouchable(format!("every copy of its label is damaged; {wipe}"))
            }
            (Ok(label), _) if label.used_end() > slot.size() => Content::Untouchable(format!(
                "it has shrunk to {}, and its label needs {}; restore its size, or {wipe}",
                Size(slot.size()),
                Size(label.used_end())
            )),
            (Ok(label), _) => match self.original_of(slot, label).await {
                Some(original) => Content::Untouchable(format!(
                    "it is a clone of drive {original}, which is used instead; {wipe}"
                )),
                None => {
                    slot.content.replace(Content::Labelled(label.clone(), BTreeMap::new()));
                    let _turn = self.runtime.lock(&slot.labelling).await;
                    // A copy that is behind could otherwise win when the others are next rewritten.
                    for (&offset, _) in
                        offsets.iter().zip(&copies).filter(|(_, copy)| copy.as_ref() != Ok(label))
                    {
                        self.write(port, offset, &label.encode(), true).await?;
                    }
                    self.meet(slot, label);
                    Content::Labelled(label.clone(), self.read_owners(port, label).await?)
                }
            },
        };
        if let Content::Untouchable(why) = &content {
            self.warn("drive-unusable", &slot.spec.name, why.clone());
        }
        slot.content.replace(content);
        Ok(())
    }

    async fn probe(&self, slot: &DriveSlot, port: PortId) -> Result<Option<&'static str>, IoError> {
        let (len, size) = (PROBE_BYTES as u64, slot.size());
        let head = self.read_past_damage(port, 0, len).await?;
        Ok(drivers::probe(&head, &self.read_past_damage(port, size - len, len).await?, size))
    }

    /// The other drive with this identity. Of two, the one that still has its name is the original.
    async fn original_of(&self, slot: &DriveSlot, label: &Label) -> Option<String> {
        let others = || self.drives().into_iter().filter(|other| other.index != slot.index);
        let patience = self.runtime.now() + 2 * SECOND;
        let namesake = others().find(|other| other.spec.name == label.name);
        self.runtime
            .until(|| {
                namesake
                    .as_ref()
                    .is_none_or(|other| other.tried.get() || other.label(|_| ()).is_some())
                    || self.runtime.reached(patience)
            })
            .await;
        let twin =
            others().find(|other| other.label(|theirs| theirs.drive) == Some(label.drive))?;
        if twin.tried.get() && twin.port().is_none() {
            // The drive has moved here from there.
            twin.content.take();
            return None;
        }
        Some(twin.spec.name.clone())
    }

    fn meet(&self, slot: &DriveSlot, label: &Label) {
        let node = self.records.borrow().node;
        match node {
            None => self.record_soon(|records| records.node = Some(label.node)),
            Some(_) if !self.is_home(label.node) && !slot.tried.get() => {
                let what = format!(
                    "is a foreign drive, labelled by appliance {}; its volumes yield their names to this appliance's own",
                    label.node
                );
                self.warn("drive-foreign", &slot.spec.name, what);
            }
            Some(_) => {}
        }
    }

    async fn read_owners(
        &self,
        port: PortId,
        label: &Label,
    ) -> Result<BTreeMap<u64, Uuid>, IoError> {
        let reads = label.areas.iter().map(async |area| {
            Ok(read_record(self, port, area.clone(), false)
                .await?
                .description()
                .map(|theirs| (area.id, theirs.uuid)))
        });
        join_all(reads).await.into_iter().filter_map(Result::transpose).collect()
    }

    pub fn is_home(&self, appliance: Uuid) -> bool {
        [self.cluster_identity(), self.records.borrow().node].contains(&Some(appliance))
    }

    fn cluster_identity(&self) -> Option<Uuid> {
        Some(Uuid::from_u64_pair(mailbox::addressee(&self.config.cluster.as_ref()?.name, ""), 1))
    }

    /// This appliance's identity, which the members of a cluster share.
    pub fn identity(&self) -> Uuid {
        let known = self.cluster_identity().or(self.records.borrow().node);
        known.unwrap_or_else(|| {
            let node = self.random_uuid();
            self.record_soon(|records| records.node = Some(node));
            node
        })
    }

    /// Changes a drive's label, atomically. A blank drive gets its first.
    pub async fn relabel<T>(
        &self,
        port: PortId,
        change: impl FnOnce(&mut Label) -> Result<T, String>,
    ) -> Result<T, String> {
        let slot = self.drive(port);
        let name = &slot.spec.name;
        let transaction = async {
            let _turn = self.runtime.lock(&slot.labelling).await;
            let content = slot.content.borrow().clone();
            let mut label = match &content {
                Content::Labelled(label, _) => label.clone(),
                Content::Blank => Label {
                    drive: self.random_uuid(),
                    node: self.identity(),
                    name: String::new(),
                    transaction: 0,
                    features: Vec::new(),
                    areas: Vec::new(),
                },
                Content::Untouchable(why) => {
                    return Err(format!("drive {name} cannot be used: {why}"));
                }
                Content::Unknown => return Err(format!("drive {name} has not been read")),
            };
            let value = change(&mut label)?;
            label.name.clone_from(name);
            label.transaction += 1;
            let bytes = label.encode();
            if bytes.len() as u64 > COPY_BYTES {
                return Err(format!("the label of drive {name} is full; use another drive"));
            }
            let written = async {
                if matches!(content, Content::Blank) {
                    self.erase_ends(&slot, port).await?;
                }
                for pair in label::copies(slot.size()) {
                    join_all(pair.map(|offset| self.write(port, offset, &bytes, true)))
                        .await
                        .into_iter()
                        .try_for_each(|result| result)?;
                }
                Ok::<(), IoError>(())
            };
            if let Err(error) = written.await {
                self.fail_port(port, "its label cannot be written");
                return Err(format!("drive {name} failed: {error}"));
            }
            let owners = if let Content::Labelled(_, owners) = slot.content.take() {
                owners
            } else {
                BTreeMap::new()
            };
            slot.content.replace(Content::Labelled(label, owners));
            Ok(value)
        };
        self.runtime
            .unless(|| !self.is_open(port), transaction)
            .await
            .unwrap_or_else(|| Err(format!("drive {name} went down")))
    }

    /// Zeroes the places where labels and other systems' signatures lie.
    pub async fn erase_ends(&self, slot: &DriveSlot, port: PortId) -> Result<(), IoError> {
        let tail = label::copies(slot.size())[0][1];
        self.range(port, Op::Zero, 0, RESERVED as u32).await?;
        self.range(port, Op::Zero, tail, (slot.size() - tail) as u32).await?;
        self.flush(port).await
    }

    /// Notes that an area's record now names another volume.
    pub async fn reassign_area(&self, port: PortId, id: u64, volume: Uuid, name: &str) {
        if let Content::Labelled(_, owners) = &mut *self.drive(port).content.borrow_mut() {
            owners.insert(id, volume);
        }
        let rename = |label: &mut Label| {
            label
                .areas
                .iter_mut()
                .filter(|area| area.id == id)
                .for_each(|area| (area.volume, area.name) = (volume, name.into()));
            Ok(())
        };
        // The record decides, so a label that is left behind does no harm.
        let _ = self.relabel(port, rename).await;
    }

    /// The areas of `volume` on the drives that can be written now.
    pub fn areas_of(&self, volume: Uuid, estate: &str) -> Vec<(PortId, Area)> {
        let ours = |slot: &DriveSlot| {
            let port = slot.port().filter(|_| !slot.has_orphans());
            slot.areas()
                .into_iter()
                .filter(|(_, owner, _)| *owner == volume)
                .filter_map(move |(area, ..)| Some((port?, area)))
        };
        self.drives_of(estate).iter().flat_map(|slot| ours(slot).collect::<Vec<_>>()).collect()
    }

    pub fn area(&self, port: PortId, id: u64) -> Option<Area> {
        self.drive(port).label(|label| label.area(id).cloned())?
    }

    pub fn port_of(&self, volume: Uuid, member: &Member) -> Option<PortId> {
        self.drives
            .borrow()
            .iter()
            .find_map(|slot| slot.port().filter(|_| slot.carries(volume, member)))
    }

    /// Whether the label gives this member the very space that the volume's record says it has.
    pub fn holds(&self, port: PortId, area: &Area, member: &Member, volume: &Description) -> bool {
        self.drive(port).label(|label| label.drive) == Some(member.drive)
            && area.head.start == member.head
            && area.snapshot_bytes == volume.snapshot_bytes
            && area.head.len
                >= record_bytes(area.snapshot_bytes) + u64::from(volume.geometry.journal)
            && area.data.starts_with(&member.data)
    }
}
