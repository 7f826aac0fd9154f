//! Job files as people save them, and mistakes in them.

use drivers::Op;

use crate::rig::Rig;

const JOB: &str = "# größe\n[Global]\n  BS = 8 K ; each\ninclude more.fio\n[ one ]\nrw=WRITE\n\
                   description=${CARGO_PKG_NAME}\n[other]\nrw=read\n";

#[test]
fn any_encoding_and_spelling_gives_the_same_job() {
    let rig = Rig::new();
    rig.save("more.fio", "size=(2 * 8kb)\nthread\nnrfiles=1");
    let windows = format!("\u{feff}{}", JOB.replace('\n', "\r\n"));
    let wide = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    for content in
        [JOB.into(), windows.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
    {
        rig.save("job.fio", content);
        let report = rig.run("@job.fio --section=one --offset=4k").unwrap();
        assert_eq!(report["jobs"][0]["desc"], "ballast-bench");
        assert_eq!(rig.take_seen(), [(Op::Write, 4096, 8192), (Op::Write, 12288, 8192)]);
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_fix_before_any_io() {
    let rig = Rig::new();
    for (content, words) in [
        (
            "[a]\n\niodpeth=4",
            "job.fio:3: \"iodpeth\" is not a supported option; did you mean `iodepth`?",
        ),
        ("[a]\nzonemode=zbd", "job.fio:2: zonemode=zbd: this fio option is not supported"),
        ("[a]\nexec_prerun=true", "exec_prerun=true: this fio option is not supported"),
        ("[a]\nrw=randwrite:4", "use one of read, write"),
        ("[a]\nbs=4KiB", "4KiB is 4000"),
        ("[a]\nsize=1.5m", "size=1.5m: write a whole number"),
        ("[a]\nsize", "it needs a value"),
        ("[a]\nsize=1t", "lower size or offset"),
        ("[a]\nsize=1k", "smaller than its blocks"),
        ("[a]\noffset=100", "multiples of the drive's 512-byte blocks"),
        ("[a]\niodepth=0", "from 1 to 16384"),
        ("[a]\niodepth=16384\nbs=64m", "over 8 GiB"),
        ("[a]\nbssplit=4k/70:8k/70", "more than 100"),
        ("[a]\ntime_based", "needs a runtime"),
        ("[a]\nsize=${BALLAST_UNSET}", "set the variable \"BALLAST_UNSET\""),
        ("[a]\ninclude job.fio", "at most 16 includes"),
        ("size=1m", "outside any section"),
        ("[global]\nsize=1m", "there is no job"),
        ("[a", "a ] is missing"),
        (&"[a]\n".repeat(300), "at most 256 jobs"),
        (&"#".repeat(2 << 20), "at most 1MiB"),
    ] {
        rig.save("job.fio", content);
        let message = rig.run("@job.fio").unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    assert!(rig.run("--zonemode=zbd").unwrap_err().to_string().contains("zonemode=zbd"));
    assert!(rig.command("--rw=read").unwrap_err().to_string().contains("--filename"));
    assert_eq!(rig.take_seen(), []);
}
