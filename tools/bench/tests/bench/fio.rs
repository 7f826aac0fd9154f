//! The same job file in real fio, whose log of I/Os is compared with what reached the drive.

use std::collections::BTreeMap;
use std::fs;

use drivers::Op;
use serde_json::Value;

use crate::rig::{Rig, SIZE};

type Trace = Vec<(Op, u64, u32)>;

/// What fio did, and what we did. A job on the file `drive`, which is as large as the rig's drive,
/// does real I/O in fio.
fn traces(options: &str) -> (Trace, Trace) {
    let rig = Rig::new();
    fs::File::create(rig.path("drive")).unwrap().set_len(SIZE).unwrap();
    let engine = if options.contains("filename=drive") { "psync" } else { "null" };
    let options = options.replace(' ', "\n");
    let job = if options.contains("[job]") { "" } else { "[job]\n" };
    rig.save("job.fio", format!("[global]\nioengine={engine}\n{job}{options}\n"));
    rig.tool("fio", &["--write_iolog=trace", "job.fio"]);
    let io = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [.., action, offset, len] => {
            let ops = [
                ("read", Op::Read),
                ("write", Op::Write),
                ("trim", Op::Deallocate),
                ("sync", Op::Flush),
            ];
            let (_, op) = ops.into_iter().find(|(name, _)| *name == action)?;
            Some((op, if op == Op::Flush { 0 } else { offset.parse().ok()? }, len.parse().ok()?))
        }
        _ => None,
    };
    let theirs: Trace =
        fs::read_to_string(rig.path("trace")).unwrap().lines().filter_map(io).collect();
    assert!(!theirs.is_empty());
    rig.run("@job.fio").unwrap();
    (theirs, rig.take_seen())
}

#[test]
fn sequential_jobs_do_exactly_the_same() {
    for options in [
        "size=1m",
        "rw=write bs=12k size=1m offset=8k",
        "rw=trim bs=64k size=1MB loops=3",
        "kb_base=1000 bs=4KiB size=1MB",
        "size=1MiB bs=512",
        "size=1m io_size=100k bs=8k",
        "size=64k io_size=256k",
        "size=1m number_ios=17",
        "rw=write size=72k fsync=4",
        "rw=write:12k size=1m number_ios=50",
        "rw=rw rwmixwrite=100 bs=4k,16k size=(4*$pagesize*8)",
        "size=32k number_ios=3 loops=2",
        "bsrange=8k-8k [job] bs=4k size=64k",
        "bssplit=16k/100 [job] bs=4k size=64k",
        "bssplit=4k/50:8k/50 bsrange=16k-16k size=64k",
        "rw=read:-8k size=64k",
        "rw=read:-8k size=32k offset=8k",
        "rw=write:-12k size=32k io_size=80k",
        "rw=read:-12k size=32k loops=2",
        "rw=read:4k size=64k loops=2 filename=drive",
        "rw=read:40m bs=1m io_size=5m filename=drive",
        "rw=read:64000k bs=1m filename=drive",
        "bs=12k offset=10% size=48k filename=drive",
        "rw=trimwrite bs=8k size=64k loops=2",
        "rw=trimwrite size=64k number_ios=5",
        "filesize=16k size=32k",
        "filesize=64k size=16k",
        "size=64k zonemode=strided zonesize=8k zoneskip=12k",
        "size=64k zonemode=strided zonesize=8k zonerange=16k",
        "size=64k zonemode=strided zonesize=16k zonerange=8k zoneskip=8k",
    ] {
        let (theirs, ours) = traces(options);
        assert_eq!(theirs, ours, "{options}");
    }
}

#[test]
fn a_random_job_touches_the_same_blocks_once_each() {
    for options in [
        "rw=randwrite bs=8k size=3m offset=1m",
        "rw=randtrimwrite size=256k",
        "rw=randread size=256k io_size=96k zonemode=strided zonesize=32k zoneskip=64k",
    ] {
        let (mut theirs, mut ours) = traces(options);
        assert!(!ours.is_sorted_by_key(|io| io.1));
        theirs.sort_by_key(|io| io.1);
        ours.sort_by_key(|io| io.1);
        assert_eq!(theirs, ours, "{options}");
    }
}

/// The share of each kind and size of I/O, and of the ten busiest offsets.
fn shares(trace: &Trace) -> BTreeMap<String, f64> {
    let (mut shares, mut visits) = (BTreeMap::new(), BTreeMap::new());
    let one = 1.0 / trace.len() as f64;
    for (op, offset, len) in trace {
        *shares.entry(format!("{op:?} of {len}")).or_default() += one;
        *visits.entry(offset).or_default() += one;
    }
    shares.insert("distinct offsets".into(), visits.len() as f64 * one);
    let mut visits: Vec<f64> = visits.into_values().collect();
    visits.sort_by(|a, b| b.total_cmp(a));
    shares.insert("busiest".into(), visits[..10].iter().sum());
    shares
}

/// Both programs are seeded, so the differences are the same on each run.
#[test]
fn random_choices_have_the_same_count_sizes_and_mix() {
    for options in [
        "rw=randrw rwmixread=70 bs=1k",
        "rw=randrw bs=1k,4k norandommap",
        "rw=rw rwmixread=30 bssplit=512/50:2k/:8k/",
        "rw=randread bssplit=512/60:2k/30:8k/10",
        "rw=randrw bssplit=1k/20:2k/30,4k/90:8k/10 norandommap",
        "rw=randwrite bsrange=1k-4k",
        "bssplit=1k/30:4k/70 [job] rw=randread bs=64k",
        "rw=randread bs=1k random_distribution=zipf:1.2",
        "rw=randread bs=1k random_distribution=zipf:0.8",
        "rw=randread bs=1k random_distribution=pareto:0.9",
    ] {
        let (theirs, ours) = traces(&format!("size=64m {options}"));
        let counts = (theirs.len(), ours.len());
        assert!(counts.0.abs_diff(counts.1) <= counts.0 / 40, "{options}: {counts:?}");
        let (theirs, ours) = (shares(&theirs), shares(&ours));
        for kind in theirs.keys().chain(ours.keys()) {
            let [a, b] = [&theirs, &ours].map(|shares| shares.get(kind).copied().unwrap_or(0.0));
            let slack = if kind == "distinct offsets" { 0.1 } else { 0.02 };
            assert!((a - b).abs() < slack, "{options}: {kind}: {a} in fio, {b} here");
        }
    }
}

#[test]
fn random_offsets_fall_in_the_same_parts_of_the_drive() {
    for options in [
        "size=40m io_size=20m random_distribution=zoned:50/5:30/15:20/80 blockalign=4k",
        "size=40m io_size=20m random_distribution=zoned:10/25:0/:90/",
        "size=40m io_size=20m random_distribution=zoned_abs:70/2m:30/8m",
        "size=20m filesize=40m",
    ] {
        let (theirs, ours) = traces(&format!("rw=randread bs=2k norandommap {options}"));
        assert_eq!(theirs.len(), ours.len(), "{options}");
        for part in 0..20 {
            let [a, b] =
                [&theirs, &ours].map(|all| all.iter().filter(|io| io.1 >> 21 == part).count());
            let is_close = a.abs_diff(b) < ours.len() / 40 && (a == 0) == (b == 0);
            assert!(is_close, "{options}: part {part}: {a} in fio, {b} here");
        }
    }
}

#[test]
fn several_files_get_the_same_writes_in_the_same_order() {
    for (options, files) in [
        ("--filename=a:b --size=64k", ["a", "b"]),
        ("--filename=a:b --filesize=32k --io_size=40k --offset=4k", ["a", "b"]),
        ("--nrfiles=2 --size=64k --file_service_type=roundrobin:3", ["j.0.0", "j.0.1"]),
        ("--nrfiles=2 --filesize=16k --file_service_type=sequential", ["j.0.0", "j.0.1"]),
    ] {
        let job = "--name=j --rw=write --verify=pattern --verify_pattern=0x01%o";
        let job = format!("{job} --do_verify=0 --log_offset=1 {options}");
        let (theirs, ours) = (Rig::new(), Rig::new());
        theirs.tool("fio", &Vec::from_iter(job.split(' ').chain(["--write_lat_log=log"])));
        ours.command(&format!("{job} --directory=@ --write_lat_log=@log")).unwrap();
        let [theirs, ours] = [theirs, ours].map(|rig| {
            let log = fs::read_to_string(rig.path("log_lat.1.log")).unwrap();
            let ios = log.lines().map(|line| line.splitn(3, ", ").last().unwrap().to_owned());
            (Vec::from_iter(ios), files.map(|file| fs::read(rig.path(file)).unwrap()))
        });
        assert_eq!(theirs.0, ours.0, "{options}");
        assert!(theirs.1 == ours.1, "{options}");
    }
}

#[test]
fn each_program_verifies_the_pattern_that_the_other_wrote() {
    for pattern in ["0xaa555aa5", "0xabc0x12%o\"text\"-12", "\"odd\"", "258"] {
        let rig = Rig::new();
        let job = format!("[j]\nsize=64k\nbs=8k\nverify=pattern\nverify_pattern={pattern}\n");
        rig.save("write.fio", format!("{job}filename=theirs\nrw=write\n"));
        rig.save("read.fio", format!("{job}filename=ours\n"));
        rig.command("@write.fio --filename=@ours").unwrap();
        rig.tool("fio", &["write.fio", "read.fio"]);
        let report = rig.command("@read.fio --filename=@theirs").unwrap();
        assert_eq!(report["jobs"][0]["verified_bytes"], 65536);
    }
}

#[test]
fn terse_lines_have_the_same_fields() {
    let rig = Rig::new();
    rig.save("job.fio", "[j]\nioengine=null\nrw=trimwrite\nsize=1m\ndescription=last\n");
    for flags in ["--minimal", "--minimal --terse-version=4", "--minimal --terse-version=5"] {
        let theirs = rig.tool("fio", &Vec::from_iter(flags.split(' ').chain(["job.fio"])));
        let ours = rig.output(&format!("{flags} @job.fio")).unwrap();
        let [theirs, ours] = [&theirs, &ours].map(|line| Vec::from_iter(line.split(';')));
        assert_eq!(theirs.len(), ours.len(), "{flags}");
        let written = if flags.ends_with('5') { 52 } else { 46 };
        assert_eq!(ours[written], "1024");
        for field in [0, 2, 3, 4, 5, written, ours.len() - 1] {
            assert_eq!(theirs[field], ours[field], "{flags}: field {field}");
        }
        for (theirs, ours) in theirs.iter().zip(&ours) {
            let form = |field: &str| (field.ends_with('%'), field.contains('='));
            assert_eq!(form(theirs), form(ours), "{flags}: {theirs} in fio, {ours} here");
        }
    }
}

fn assert_has_fields(theirs: &Value, ours: &Value, path: &str) {
    assert_eq!(theirs.is_number(), ours.is_number(), "{path}");
    for (key, value) in theirs.as_object().into_iter().flatten() {
        if !["iodepth_submit", "iodepth_complete"].contains(&key.as_str()) {
            let ours = ours.get(key).unwrap_or_else(|| panic!("{path}.{key} is missing"));
            assert_has_fields(value, ours, &format!("{path}.{key}"));
        }
    }
}

#[test]
fn groups_and_json_fields_match() {
    let rig = Rig::new();
    rig.save(
        "job.fio",
        "; two groups\n[global]\nioengine=null\nsize=1m # each\n\n[a]\nrw=write\nnumjobs=2\n\
         [global]\ngroup_reporting\nbs=8k\n[b]\nstonewall\nrw=randread\nnumjobs=3\n\
         [c]\nrw=trim\npercentile_list=50:99.9\nnew_group\n",
    );
    let theirs = rig.tool("fio", &["--output-format=json", "job.fio"]);
    let (theirs, ours): (Value, _) = (theirs.parse().unwrap(), rig.command("@job.fio").unwrap());
    assert_has_fields(&theirs, &ours, "");
    let [theirs, ours] = [&theirs, &ours].map(|report| report["jobs"].as_array().unwrap());
    assert_eq!((theirs.len(), ours.len()), (4, 4));
    for (theirs, ours) in theirs.iter().zip(ours) {
        assert_has_fields(theirs, ours, "job");
        for field in
            ["/jobname", "/groupid", "/read/total_ios", "/write/io_bytes", "/trim/io_kbytes"]
        {
            assert_eq!(theirs.pointer(field), ours.pointer(field), "{field}");
        }
    }
}
