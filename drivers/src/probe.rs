//! Recognises other people's data, so that nothing overwrites it by accident.

/// How much of each end of a drive [`probe`] looks at.
pub const PROBE_BYTES: usize = 1 << 20;

/// What [`probe`] calls a Ballast label.
pub const BALLAST_LABEL: &str = "a Ballast label";

const KIB: u64 = 1024;
const MD: &str = "a Linux md RAID superblock";
const MD_MAGIC: u32 = 0xa92b_4efc;
const ZFS_UBERBLOCK_MAGIC: u64 = 0x00ba_b10c;

/// Containers come first, because a file system shows through a mirror's member.
const SIGNATURES: &[(&str, &[u64], &[u8])] = &[
    ("a LUKS header", &[0], b"LUKS\xba\xbe"),
    ("a LUKS header", &[16 * KIB, 32 * KIB, 64 * KIB, 128 * KIB, 256 * KIB], b"SKUL\xba\xbe"),
    ("an LVM physical volume", &[0, 512, 1024, 1536], b"LABELONE"),
    ("a Ceph BlueStore device", &[0], b"bluestore block device"),
    (
        "a bcache superblock",
        &[4 * KIB + 24],
        b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81",
    ),
    (
        "a bcachefs file system",
        &[4 * KIB + 24],
        b"\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef",
    ),
    ("a GPT partition table", &[512, 4 * KIB], b"EFI PART"),
    ("an XFS file system", &[0], b"XFSB"),
    ("a btrfs file system", &[64 * KIB + 64], b"_BHRfS_M"),
    ("an F2FS file system", &[KIB], b"\x10\x20\xf5\xf2"),
    ("an NTFS file system", &[3], b"NTFS    "),
    ("an exFAT file system", &[3], b"EXFAT   "),
    ("a BitLocker volume", &[3], b"-FVE-FS-"),
    ("a FAT file system", &[54], b"FAT12   "),
    ("a FAT file system", &[54], b"FAT16   "),
    ("a FAT file system", &[82], b"FAT32   "),
    ("an ISO 9660 file system", &[32 * KIB + 1], b"CD001"),
    ("a qcow2 image", &[0], b"QFI\xfb"),
    ("swap space", PAGE_ENDS, b"SWAPSPACE2"),
    ("swap space", PAGE_ENDS, b"S1SUSPEND"),
];
const PAGE_ENDS: &[u64] = &[4 * KIB - 10, 8 * KIB - 10, 16 * KIB - 10, 64 * KIB - 10];

/// Names what a drive of `size` bytes holds, in words that can follow "the drive holds", from its
/// first and last [`PROBE_BYTES`]. Shorter slices are searched as far as they go.
pub fn probe(head: &[u8], tail: &[u8], size: u64) -> Option<&'static str> {
    let ends = Ends { head, tail, size };
    if ends.has(0, b"BALLAST\0") {
        return Some(BALLAST_LABEL);
    }
    let signature = || {
        let found = |offsets: &[u64], magic| offsets.iter().any(|&at| ends.has(at, magic));
        SIGNATURES.iter().find(|(_, offsets, magic)| found(offsets, magic)).map(|found| found.0)
    };
    let backup_gpt = || [512, 4 * KIB].iter().any(|&n| ends.has(size.wrapping_sub(n), b"EFI PART"));
    (ends.md().then_some(MD))
        .or_else(|| ends.zfs().then_some("a ZFS pool member"))
        .or_else(signature)
        .or_else(|| ends.ext().then_some("an ext2/3/4 file system"))
        .or_else(|| backup_gpt().then_some("a GPT partition table"))
        .or_else(|| ends.mbr().then_some("an MBR partition table"))
}

struct Ends<'a> {
    head: &'a [u8],
    tail: &'a [u8],
    size: u64,
}

impl Ends<'_> {
    fn bytes(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let in_tail = || offset.checked_sub(self.size.checked_sub(self.tail.len() as u64)?);
        (self.head.get(offset as usize..).and_then(|rest| rest.get(..len)))
            .or_else(|| self.tail.get(in_tail()? as usize..)?.get(..len))
    }

    fn has(&self, offset: u64, magic: &[u8]) -> bool {
        self.bytes(offset, magic.len()) == Some(magic)
    }

    /// Versions 1.1, 1.2, 1.0 and 0.90; the last is in its writer's byte order.
    fn md(&self) -> bool {
        let before_end = |align: u64, back| (self.size / align * align).wrapping_sub(back);
        [0, 4 * KIB, before_end(4 * KIB, 8 * KIB), before_end(64 * KIB, 64 * KIB)].iter().any(
            |&at| self.has(at, &MD_MAGIC.to_le_bytes()) || self.has(at, &MD_MAGIC.to_be_bytes()),
        )
    }

    /// Each end has two labels of 256 KiB, whose second half is a ring of uberblocks.
    fn zfs(&self) -> bool {
        let label = 256 * KIB;
        let end = self.size / label * label;
        let labels = [Some(0), Some(label), end.checked_sub(2 * label), end.checked_sub(label)];
        let mut slots = (labels.into_iter().flatten())
            .flat_map(|start| (start + label / 2..start + label).step_by(KIB as usize));
        slots.any(|at| {
            self.has(at, &ZFS_UBERBLOCK_MAGIC.to_le_bytes())
                || self.has(at, &ZFS_UBERBLOCK_MAGIC.to_be_bytes())
        })
    }

    /// The magic has only two bytes, so the block size must make sense too, or noise would match.
    fn ext(&self) -> bool {
        self.has(KIB + 56, b"\x53\xef") && matches!(self.bytes(KIB + 24, 4), Some([0..=6, 0, 0, 0]))
    }

    /// Likewise: each entry's first byte is a flag with two values.
    fn mbr(&self) -> bool {
        self.has(510, b"\x55\xaa")
            && (0..4).all(|entry| matches!(self.bytes(446 + 16 * entry, 1), Some([0 | 0x80])))
    }
}
