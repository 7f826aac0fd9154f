//! The stripe journal on a drive: where its records lie, and what they look like.
//!
//! A member's journal has two halves for each poller that owns stripes. An epoch's records follow
//! one another from the start of half `epoch % 2`. A record is one unit of header and entries,
//! followed by the entries' new data.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::layout::{Band, Epoch, Geometry, MemberOffset, MemberSet, UNIT};

const MAGIC: [u8; 8] = *b"BLSTJRNL";
pub const MAX_ENTRIES: usize = (UNIT as usize - size_of::<Header>()) / size_of::<Entry>();
pub const MAX_RECORD: u32 = 512 << 10;

/// The size of a half, and where it starts within a member's journal.
pub fn half(geometry: &Geometry, pollers: usize, poller: usize, epoch: Epoch) -> (u32, u64) {
    let len = geometry.journal / (2 * pollers as u32) / UNIT * UNIT;
    (len, u64::from(len) * (2 * poller as u64 + epoch.half() as u64))
}

/// Ties a record to its place. Whatever else is found there is an older record, or noise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub struct Place {
    pub salt: U64,
    pub epoch: U64,
    /// On the drive.
    pub offset: U64,
}

impl Place {
    pub fn new(salt: u64, epoch: Epoch, offset: u64) -> Self {
        Self { salt: salt.into(), epoch: epoch.get().into(), offset: offset.into() }
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// CRC-32C of the rest of this unit.
    header_crc: U32,
    data_crc: U32,
    place: Place,
    /// Every update of this poller up to here was logged on all its participants, or excused.
    logged_through: U64,
    entries: U64,
    reserved: [u8; 8],
}

/// One member's part in one update of a stripe.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable,
)]
#[repr(C)]
pub struct Entry {
    /// Numbers the updates of a poller, from 1.
    pub sequence: U64,
    at: U64,
    pub len: U32,
    /// `len`, or 0 if the new data is zeros.
    pub data_len: U32,
    /// The slots of the members that the update writes.
    participants: U64,
}

const _: () = assert!(size_of::<Header>() == 64 && size_of::<Entry>() == 32);
const CHECKED_FROM: usize = 12;

impl Entry {
    /// An entry that writes zeros, until it is given data.
    #[inline]
    pub fn new(sequence: u64, band: Band, participants: MemberSet) -> Self {
        Self {
            sequence: sequence.into(),
            at: band.at.get().into(),
            len: band.len.into(),
            data_len: 0.into(),
            participants: participants.bits().into(),
        }
    }

    #[inline]
    pub fn with_data_len(self, data_len: u32) -> Self {
        Self { data_len: data_len.into(), ..self }
    }

    pub fn band(&self) -> Band {
        Band { at: MemberOffset::new(self.at.get()), len: self.len.get() }
    }

    pub fn participants(&self) -> MemberSet {
        MemberSet::from_bits(self.participants.get())
    }
}

/// Fills `record`, which has exactly the room that `entries` need.
pub struct Builder<'a> {
    record: &'a mut [u8],
    entries: usize,
    filled: usize,
}

impl<'a> Builder<'a> {
    pub fn new(record: &'a mut [u8]) -> Self {
        Self { record, entries: 0, filled: UNIT as usize }
    }

    pub fn push(&mut self, entry: &Entry, data: &[u8]) {
        let start = size_of::<Header>() + self.entries * size_of::<Entry>();
        self.record[start..][..size_of::<Entry>()].copy_from_slice(entry.as_bytes());
        self.record[self.filled..][..data.len()].copy_from_slice(data);
        self.entries += 1;
        self.filled += data.len();
    }

    pub fn seal(self, place: Place, logged_through: u64) {
        let (unit, data) = self.record.split_at_mut(UNIT as usize);
        unit[size_of::<Header>() + self.entries * size_of::<Entry>()..].fill(0);
        let header = Header {
            magic: MAGIC,
            header_crc: 0.into(),
            data_crc: crc_fast::crc32_iscsi(data).into(),
            place,
            logged_through: logged_through.into(),
            entries: (self.entries as u64).into(),
            reserved: [0; 8],
        };
        unit[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        let crc = crc_fast::crc32_iscsi(&unit[CHECKED_FROM..]);
        unit[8..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
    }
}

/// The checked first unit of a record.
#[derive(Debug)]
pub struct Record {
    pub entries: Vec<Entry>,
    pub logged_through: u64,
    pub data_len: u32,
    data_crc: u32,
}

impl Record {
    /// `None` unless `unit` was written for this place, whole, and names only bands of a volume
    /// whose members end at `limit`.
    pub fn parse(unit: &[u8], place: Place, geometry: &Geometry, limit: u64) -> Option<Self> {
        let unit = unit.get(..UNIT as usize)?;
        let (header, rest) = Header::ref_from_prefix(unit).ok()?;
        let intact = header.magic == MAGIC
            && header.place == place
            && header.header_crc == crc_fast::crc32_iscsi(&unit[CHECKED_FROM..]);
        let count = usize::try_from(header.entries.get()).ok().filter(|_| intact)?;
        let (entries, _) = <[Entry]>::ref_from_prefix_with_elems(rest, count).ok()?;
        let is_sound = |entry: &Entry| {
            let band = entry.band();
            band.at.get() < limit
                && (1..=geometry.chunk).contains(&band.len)
                && band == band.aligned()
                && geometry.stripe(band.at) == geometry.stripe(band.at + u64::from(band.len - 1))
                && (entry.data_len == 0 || entry.data_len == entry.len)
        };
        let data_len = entries
            .iter()
            .all(is_sound)
            .then(|| entries.iter().map(|entry| entry.data_len.get()).sum())?;
        (data_len <= MAX_RECORD - UNIT).then(|| Self {
            entries: entries.to_vec(),
            logged_through: header.logged_through.get(),
            data_len,
            data_crc: header.data_crc.get(),
        })
    }

    pub fn matches(&self, data: &[u8]) -> bool {
        crc_fast::crc32_iscsi(data) == self.data_crc
    }
}
