//! Job files as people save them, and mistakes in them.

use drivers::Op;

use crate::rig::{Rig, assert_notes};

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
fn mixed_sizes_win_over_bs_with_a_note_except_against_the_command_line() {
    let rig = Rig::new();
    rig.save("job.fio", "[global]\nbssplit=16k/100\n[a]\nbs=4k\nsize=16k");
    assert_notes(&rig.run("@job.fio").unwrap(), "bs is not used");
    assert_eq!(rig.take_seen(), [(Op::Read, 0, 16384)]);
    rig.run("@job.fio --bs=8k").unwrap();
    assert_eq!(rig.take_seen(), [(Op::Read, 0, 8192), (Op::Read, 8192, 8192)]);
}

#[test]
fn options_that_change_nothing_are_named_in_one_note() {
    let line = "--size=4k --numjobs=2 --thread --io_submit_mode=offload --gtod_reduce=1";
    let notes = &Rig::new().run(line).unwrap()["notes"];
    assert_eq!(notes[0], "these have no effect here: gtod_reduce, io_submit_mode, thread");
    assert_eq!(notes.as_array().unwrap().len(), 1);
}

#[test]
fn values_that_turn_an_option_off_are_accepted() {
    let rig = Rig::new();
    let off = "buffer_compress_percentage=0 buffered=0 dedupe_percentage=0 fill_device=0 fill_fs=0 \
               flow=0 io_submit_mode=inline latency_target=0 log_offset=0 max_latency=0 nr_files=1 \
               rate_iops_min=0 rate_min=0 ratemin=0 unlink=0 zonemode=none atomic=0 overwrite \
               invalidate allow_file_create rate_cycle=0";
    rig.save("job.fio", format!("[a]\nsize=4k\n{}", off.replace(' ', "\n")));
    rig.run("@job.fio").unwrap();
    assert_eq!(rig.take_seen(), [(Op::Read, 0, 4096)]);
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
        ("[a]\ncmdprio_percentage=20", "cmdprio_percentage=20: this fio option is not supported"),
        ("[a]\nwait_for=b\n[b]", "no job before this one has that name"),
        ("[a]\nss=iops", "such as iops:2%"),
        ("[a]\nss=iops:1\nss_dur=9d", "raise ss_interval"),
        ("[a]\nss=bw:1%\nss_dur=5\n[b]\ngroup_reporting", "the same steadystate options"),
        ("[a]\nrandom_distribution=zoned:50/5:30/15", "must add up to 100"),
        ("[a]\nrw=randread\nrandom_distribution=zoned_abs:100/1t", "reaches beyond the range"),
        ("[a]\nrw=randread\nsize=8k\nrandom_distribution=sequence:2", "reaches beyond the range"),
        ("[a]\nverify=pattern", "needs a verify_pattern"),
        ("[a]\nverify_pattern=0xé", "write any series of"),
        ("[a]\nverify=md5\ndedupe_percentage=5", "verify decides what is written"),
        ("[a]\nrw=trimwrite\nbs=4k,4k,8k", "the same block sizes"),
        ("[a]\nzonemode=strided", "needs a zonesize"),
        ("[a]\nrw=rw\nbs=8k,12k\nzonesize=12k", "zones are smaller than its blocks"),
        ("[a]\nsprandom", "needs rw=randwrite"),
        ("[a]\nrate=1k\nratemin=2k", "below its minimum rate"),
        ("[a]\nignore_error=EWHAT", "such as EIO:ENOSPC"),
        ("[a]\nnuma_cpu_nodes=1000", "no cores on those NUMA nodes"),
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
