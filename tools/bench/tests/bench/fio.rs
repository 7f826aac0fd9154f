//! The same job file in real fio, whose log of I/Os is compared with what reached the drive.

use std::collections::BTreeMap;
use std::fs;

use drivers::Op;
use serde_json::Value;

use crate::rig::Rig;

type Trace = Vec<(Op, u64, u32)>;

/// What fio did, and what we did.
fn traces(options: &str) -> Option<(Trace, Trace)> {
    let rig = Rig::new();
    rig.save("job.fio", format!("[job]\nioengine=null\n{}\n", options.replace(' ', "\n")));
    rig.tool("fio", &["--write_iolog=trace", "job.fio"])?;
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
    Some((theirs, rig.take_seen()))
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
    ] {
        let Some((theirs, ours)) = traces(options) else { return };
        assert_eq!(theirs, ours, "{options}");
    }
}

#[test]
fn a_random_job_touches_the_same_blocks_once_each() {
    let Some((mut theirs, mut ours)) = traces("rw=randwrite bs=8k size=3m offset=1m") else {
        return;
    };
    assert!(!ours.is_sorted_by_key(|io| io.1));
    theirs.sort_by_key(|io| io.1);
    ours.sort_by_key(|io| io.1);
    assert_eq!(theirs, ours);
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
        "rw=randread bs=1k random_distribution=zipf:1.2",
        "rw=randread bs=1k random_distribution=zipf:0.8",
        "rw=randread bs=1k random_distribution=pareto:0.9",
    ] {
        let Some((theirs, ours)) = traces(&format!("size=64m {options}")) else { return };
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
    let Some(theirs) = rig.tool("fio", &["--output-format=json", "job.fio"]) else { return };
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
