//! Labels, superblocks and log records. The input is also tried under a right checksum, and as
//! changes to a sound record, as a fuzzer would otherwise never get past the first checks.
#![no_main]

use ballast::format::frame::{self, Kind};
use ballast::format::label::Label;
use ballast::format::record::{LOG_RECORD_BYTES, Record};
use ballast::layout::{MemberOffset, drive_offset};
use ballast_fuzz::edit;

const LABEL: &str = r#"{"drive":"00000000-0000-4000-8000-000000000001",
"node":"00000000-0000-4000-8000-000000000002",
"name":"d1","transaction":3,"features":[],"areas":[{"id":7,
"volume":"00000000-0000-4000-8000-000000000003","name":"v",
"snapshot_bytes":692224,"head":{"start":1048576,"len":2097152},
"data":[{"start":3145728,"len":8388608}]}]}"#;

const DESCRIPTION: &str = r#"{"uuid":"00000000-0000-4000-8000-000000000003","name":"v",
"home":"00000000-0000-4000-8000-000000000002","claim":1,"restricted":false,
"geometry":{"k":1,"m":0,"chunk":262144,"block":4096,"region":1048576,"journal":0},"size":8388608,
"snapshot_bytes":692224,
"stamp":{"generation":0,"transaction":0},
"members":[{"area":7,"drive":"00000000-0000-4000-8000-000000000001",
"drive_name":"d1","plex":0,"column":0,"head":1048576,
"data":[{"start":3145728,"len":8388608}],"current":true,
"held":{"generation":0,"transaction":0},"survivors":[],"replaces":null},null],
"retired":[],"journal_lanes":1,
"journal_salt":5,"watermark":0,"lost":[[0,4096,8192]],
"export":{"hidden":false,"allow_any_host":false,"hosts":[],"reservations":[]}}"#;

fn use_label(bytes: &[u8]) {
    if let Ok(label) = Label::decode(bytes) {
        assert_eq!(Label::decode(&label.encode()).as_ref(), Ok(&label));
        label.free(label.used_end()).take(1 << 20, 4096);
    }
}

fn use_record(superblock: &[u8], log: &[u8]) -> Option<()> {
    let mut record = Record::from_superblock(superblock).ok()?;
    let sealed = frame::seal(Kind::Log, 7, &log[..log.len().min(4000)]).repeat(2);
    let _ = record.clone().replay(7, log);
    record.replay(7, &[vec![0; LOG_RECORD_BYTES as usize], sealed].concat()).ok()?;
    let description = &record.description;
    for (slot, member) in description.members() {
        drive_offset(&member.data, MemberOffset::new(description.member_bytes() - 1));
        description.journal_offset(slot);
    }
    description.columns();
    assert_eq!(Record::from_superblock(&record.superblock()?).as_ref(), Ok(&record));
    Some(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&cut, rest)) = input.split_first() else { return };
    let (edits, rest) = rest.split_at(rest.len().min(usize::from(cut & 0x1f)));
    let (map, log) = rest.split_at(rest.len().min(8 + usize::from(cut >> 5)));
    use_label(rest);
    use_label(&frame::seal(Kind::Label, 0, rest));
    use_label(&frame::seal(Kind::Label, 0, &edit(LABEL, edits)));
    use_record(rest, log);
    let superblock =
        |json: &[u8], map: &[u8]| [&(json.len() as u32).to_le_bytes(), json, map].concat();
    use_record(&superblock(&edit(DESCRIPTION, edits), map), log);
    let sound = superblock(DESCRIPTION.as_bytes(), &[0; 8]);
    assert!(use_record(&sound, &[]).is_some(), "the sound record is not sound");
    use_record(&sound, log);
});
