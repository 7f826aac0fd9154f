//! The geometry and the sizes of a new volume's parts.

use super::volume::{TooFewBuffers, check_fits};
use crate::api::{Consistency, VolumeSpec};
use crate::control::base::Context;
use crate::format::record::Description;
use crate::layout::{Geometry, MAX_CHUNK, PAGE_WORDS, SumsLayout, UNIT};
use crate::units::Size;

/// Regions of a new volume. It can grow to at least four times that.
const NEW_REGIONS: u64 = 1 << 16;
const MAX_REGION: u64 = 1 << 30;
/// It lets a table have a million changes. A start after a crash reads all of it.
const MAX_LOG_PAGES: u64 = 10 << 10;

/// The least sizes of a new volume's parts, and some bounds. The simulator shrinks them to reach
/// their limits.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub region: u32,
    pub journal: u32,
    /// The most memory, for all volumes together, in which to note what members have missed.
    pub missed: usize,
    /// Once writes have waited for the marks of this many regions, all regions may be marked ahead.
    pub many_regions: u32,
    /// The most sums or pointers in a page, and the least pages in the log of sums.
    pub page_words: u32,
    pub log_pages: u32,
}

impl Default for Sizing {
    fn default() -> Self {
        Self {
            region: 1 << 20,
            journal: 2 << 20,
            missed: 64 << 20,
            many_regions: 1024,
            page_words: PAGE_WORDS as u32,
            log_pages: 256,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SizingError {
    #[error(
        "a member holds at most {}; use more data drives, or several volumes",
        Size(MAX_REGION * NEW_REGIONS)
    )]
    TooLarge,
    #[error(transparent)]
    TooFewBuffers(#[from] TooFewBuffers),
}

pub fn geometry(cx: &Context, spec: &VolumeSpec, sizing: Sizing) -> Result<Geometry, SizingError> {
    let (k, m) = spec.columns();
    let size = spec.size.0 / u64::from(spec.block_size) * u64::from(spec.block_size);
    let member = size.div_ceil(k as u64);
    // With one column nothing is striped, and the chunk only bounds a lock.
    let chunk = if k + m == 1 { MAX_CHUNK.min(sizing.region) } else { spec.chunk.0 as u32 };
    let region =
        member.div_ceil(NEW_REGIONS).next_power_of_two().max(sizing.region.max(chunk).into());
    if region > MAX_REGION {
        return Err(SizingError::TooLarge);
    }
    let journal = (member / 16).min(32 * u64::from(sizing.journal)) as u32;
    let journal = journal.max(sizing.journal).max(2 * (chunk + UNIT)).next_multiple_of(UNIT);
    let journal = if m > 0 && spec.consistency == Consistency::Journal { journal } else { 0 };
    let geometry = Geometry {
        k: k as u8,
        m: m as u8,
        chunk,
        block: spec.block_size,
        region: region as u32,
        journal,
    };
    check_fits(cx, &geometry)?;
    Ok(geometry)
}

pub fn sums_layout(volume: &Description, sizing: Sizing) -> SumsLayout {
    let (geometry, stripe) = (&volume.geometry, volume.geometry.stripe_blocks());
    let least = 2 * u64::from(sizing.journal);
    let journal = (volume.member_bytes() / 1024).clamp(least, 16 * least) as u32;
    let mut layout = SumsLayout {
        leaf_sums: (sizing.page_words / stripe).max(1) * stripe,
        fan_out: sizing.page_words,
        journal: if geometry.journal == 0 { journal.next_multiple_of(UNIT) } else { 0 },
        log_pages: 0,
    };
    while layout.most_bytes(geometry) < 4 * volume.size && layout.fan_out < PAGE_WORDS as u32 {
        layout.fan_out *= 2;
    }
    // A table can then have about four changes for each leaf.
    let log_pages = (layout.leaves(geometry, volume.regions()) / 25).min(MAX_LOG_PAGES) as u32;
    SumsLayout { log_pages: log_pages.max(sizing.log_pages).max(layout.leaf_sums / 4), ..layout }
}
