//! Journal records, as they come and under right checksums.
#![no_main]

use ballast::format::journal::{MAX_RECORD, Place, Record};
use ballast::layout::{Epoch, Geometry, UNIT};
use zerocopy::IntoBytes;

const GEOMETRY: Geometry =
    Geometry { k: 4, m: 2, chunk: 32768, block: 4096, region: 1 << 20, journal: 2 << 20 };
const LIMIT: u64 = 1 << 30;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let place = Place::new(1, Epoch::new(2), 4096);
    let mut unit = [b"BLSTJRNL", &[0; 8][..], place.as_bytes(), input].concat();
    unit.resize(UNIT as usize, 0);
    let crc = crc_fast::crc32_iscsi(&unit[12..]);
    unit[8..12].copy_from_slice(&crc.to_le_bytes());
    for record in
        [input, &unit].into_iter().filter_map(|unit| Record::parse(unit, place, &GEOMETRY, LIMIT))
    {
        assert!(record.data_len < MAX_RECORD);
        record.matches(input);
        for (entry, sums) in &record.entries {
            let band = entry.band();
            assert!(sums.blocks(band).all(|(shard, ..)| shard < GEOMETRY.k.into()));
            assert!(band.range().end.get() <= LIMIT && band.at.get().is_multiple_of(UNIT.into()));
        }
    }
});
