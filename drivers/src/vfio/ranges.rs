//! The I/O addresses that an IOMMU can translate.

use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;

use vfio_bindings::bindings::vfio::{
    VFIO_BASE, VFIO_IOMMU_INFO_CAPS, VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE, VFIO_TYPE,
};
use vfio_ioctls::VfioContainer;
use zerocopy::{FromBytes, IntoBytes};

use super::error::PcieError;

const VFIO_IOMMU_GET_INFO: u32 = (VFIO_TYPE as u32) << 8 | (VFIO_BASE + 12);

/// Fails unless one valid range holds all `len` bytes from `start`. It passes if the kernel does
/// not tell its ranges, as before Linux 5.4.
pub(super) fn check(container: &VfioContainer, start: u64, len: u64) -> Result<(), PcieError> {
    // The first field is the room for the answer: enough for some hundreds of ranges.
    let mut info = [0u32; 2048];
    info[0] = size_of_val(&info) as u32;
    // SAFETY: the kernel writes no more than the first field allows.
    let status = unsafe { libc::ioctl(container.as_raw_fd(), VFIO_IOMMU_GET_INFO as _, &mut info) };
    match parse(info.as_bytes()).filter(|_| status == 0) {
        Some(valid) => check_within(&valid, start, len),
        None => Ok(()),
    }
}

fn check_within(valid: &[RangeInclusive<u64>], start: u64, len: u64) -> Result<(), PcieError> {
    let last = start + len - 1;
    let fits = valid.iter().any(|range| range.contains(&start) && range.contains(&last));
    if fits { Ok(()) } else { Err(PcieError::BeyondIommu { start, last }) }
}

fn field<T: FromBytes>(info: &[u8], at: usize) -> Option<T> {
    T::read_from_prefix(info.get(at..)?).ok().map(|(value, _)| value)
}

/// Follows the chain of capabilities of a `vfio_iommu_type1_info` to the list of ranges.
fn parse(info: &[u8]) -> Option<Vec<RangeInclusive<u64>>> {
    field::<u32>(info, 4).filter(|flags| flags & VFIO_IOMMU_INFO_CAPS != 0)?;
    let offset_at = |at| field::<u32>(info, at).map(|offset| offset as usize);
    let mut at = offset_at(16).filter(|&first| first != 0)?;
    while u32::from(field::<u16>(info, at)?) != VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE {
        at = offset_at(at + 4).filter(|&next| next > at)?;
    }
    let range =
        |index| field(info, at + 16 + 16 * index).map(|[start, last]: [u64; 2]| start..=last);
    (0..offset_at(at + 8)?).map(range).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_must_lie_within_one_of_the_ranges_that_the_kernel_lists() {
        // Another capability at 24, and then two ranges of a 39-bit IOMMU around its interrupts.
        let head: [u32; 14] = [88, 3, 0, 0, 24, 0, 3, 40, 0, 0, 1, 0, 2, 0];
        let ranges: [u64; 4] = [0, 0xfedf_ffff, 0xfef0_0000, (1 << 39) - 1];
        let valid = parse(&[head.as_bytes(), ranges.as_bytes()].concat()).unwrap();
        check_within(&valid, 1 << 32, (1 << 39) - (1 << 32)).unwrap();
        assert!(check_within(&valid, 0xfe00_0000, 1 << 30).is_err());
        let message = check_within(&valid, (1 << 39) - 4096, 8192).unwrap_err().to_string();
        assert!(message.contains("0x7ffffff000 to 0x8000000fff"), "{message}");
        assert!(parse(head.as_bytes()).is_none());
    }
}
