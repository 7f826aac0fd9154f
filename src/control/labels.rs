//! What is on each drive, and the transactions that change its label.

use std::collections::BTreeMap;
use std::rc::Rc;

use drivers::{IoError, Op};
use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::runtime::join_all;
use crate::format::frame::FormatError;
use crate::format::label::{self, Area, COPY_BYTES, Label, RESERVED};
use crate::format::mailbox;
use crate::format::record::{Description, Member, record_bytes};
use crate::raid::ports::PortId;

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

    /// The drive that was here when it was last read, if that has a label and is used by this path.
    pub fn identity(&self) -> Option<Uuid> {
        self.label(|label| label.drive)
    }

    pub fn is_blank(&self) -> bool {
        matches!(*self.content.borrow(), Content::Blank)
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

/// Traces give way to areas, the oldest first.
fn encode_to_fit(label: &mut Label) -> Option<Vec<u8>> {
    loop {
        let bytes = label.encode();
        if bytes.len() as u64 <= COPY_BYTES {
            return Some(bytes);
        } else if label.traces.is_empty() {
            return None;
        }
        label.traces.drain(..label.traces.len().div_ceil(2));
    }
}

impl Node {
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

    /// Gives a drive its first label, if it is blank. It is read again first, and the caller holds
    /// the `changing` lock, so of two paths to one blank drive the second finds the first's label.
    pub async fn label_if_blank(self: &Rc<Self>, slot: &DriveSlot) -> Result<(), IoError> {
        let port = slot.port().ok_or(IoError::Gone)?;
        let transaction = async {
            self.verify_blank(slot, port).await?;
            let _turn = self.runtime.lock(&slot.labelling).await;
            if !slot.is_blank() {
                return Ok(());
            }
            let label = Label {
                drive: self.random_uuid(),
                node: self.identity(),
                name: slot.spec.name.clone(),
                transaction: 1,
                features: Vec::new(),
                areas: Vec::new(),
                traces: Vec::new(),
            };
            self.erase_ends(slot, port).await?;
            self.write_label(slot, port, &label.encode()).await?;
            slot.content.replace(Content::Labelled(label, BTreeMap::new()));
            self.findings.borrow_mut().first_label_written = true;
            Ok(())
        };
        let ended = self.runtime.unless(|| !self.is_open(port), transaction).await;
        ended
            .unwrap_or(Err(IoError::Gone))
            .inspect_err(|_| self.fail_port(port, "its label cannot be written"))
    }

    /// Changes a drive's label, atomically.
    pub async fn relabel<T>(
        &self,
        port: PortId,
        change: impl FnOnce(&mut Label) -> Result<T, String>,
    ) -> Result<T, String> {
        let slot = self.drive(port);
        let name = &slot.spec.name;
        let transaction = async {
            let _turn = self.runtime.lock(&slot.labelling).await;
            let mut label = match &*slot.content.borrow() {
                Content::Labelled(label, _) => label.clone(),
                Content::Untouchable(why) => {
                    return Err(format!("drive {name} cannot be used: {why}"));
                }
                Content::Blank | Content::Unknown => {
                    return Err(format!("drive {name} has no label"));
                }
            };
            let areas = label.areas.clone();
            let value = change(&mut label)?;
            self.trace_departures(&areas, &mut label);
            label.name.clone_from(name);
            label.transaction += 1;
            let bytes = encode_to_fit(&mut label)
                .ok_or_else(|| format!("the label of drive {name} is full; use another drive"))?;
            if let Err(error) = self.write_label(&slot, port, &bytes).await {
                self.fail_port(port, "its label cannot be written");
                return Err(format!("drive {name} failed: {error}"));
            }
            if let Content::Labelled(current, _) = &mut *slot.content.borrow_mut() {
                *current = label;
            }
            Ok(value)
        };
        self.runtime
            .unless(|| !self.is_open(port), transaction)
            .await
            .unwrap_or_else(|| Err(format!("drive {name} went down")))
    }

    async fn write_label(
        &self,
        slot: &DriveSlot,
        port: PortId,
        bytes: &[u8],
    ) -> Result<(), IoError> {
        for pair in label::copies(slot.size()) {
            let writes = pair.map(|offset| self.write(port, offset, bytes, true));
            join_all(writes).await.into_iter().try_for_each(|result| result)?;
        }
        Ok(())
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
    pub fn areas_of(&self, volume: Uuid, group: &str) -> Vec<(PortId, Area)> {
        let ours = |slot: &DriveSlot| {
            let port = slot.port().filter(|_| !slot.has_orphans());
            slot.areas()
                .into_iter()
                .filter(|(_, owner, _)| *owner == volume)
                .filter_map(move |(area, ..)| Some((port?, area)))
        };
        self.drives_of(group).iter().flat_map(|slot| ours(slot).collect::<Vec<_>>()).collect()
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
        self.drive(port).identity() == Some(member.drive)
            && area.head.start == member.head
            && area.superblock_bytes == volume.superblock_bytes
            && area.head.len
                >= record_bytes(area.superblock_bytes) + u64::from(volume.geometry.journal)
            && area.begins_with(&member.data)
    }
}
