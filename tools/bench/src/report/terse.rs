//! fio's terse format: a line of fields for each job, taken from the JSON report.

use serde_json::Value;

use super::json::{BUCKETS, DEPTHS};
use super::{Entry, Report};
use crate::job::Job;

/// The line has room for this many percentiles, whatever the job asks for.
const PERCENTILES: usize = 20;

impl Report {
    /// Version 4 adds trims to version 3, and version 5 adds figures on the samples.
    pub(crate) fn terse(&self, version: u8) -> String {
        let report = self.json();
        let jobs = report["jobs"].as_array().into_iter().flatten();
        let line = |(Entry { job, .. }, figures): (&Entry, &Value)| {
            let mut fields = vec![version.to_string(), text(&report["fio version"])];
            fields.extend(["jobname", "groupid", "error"].map(|key| text(&figures[key])));
            for name in &["read", "write", "trim"][..if version == 3 { 2 } else { 3 }] {
                direction(&mut fields, &figures[name], job, version);
            }
            summary(&mut fields, figures, job);
            fields.join(";") + "\n"
        };
        self.rows().iter().zip(jobs).map(line).collect()
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

fn text(value: &Value) -> String {
    match value.as_str() {
        Some(text) => text.replace(|c: char| c.is_control() || c == ';', "?"),
        None => (number(value) as u64).to_string(),
    }
}

fn direction(fields: &mut Vec<String>, figures: &Value, job: &Job, version: u8) {
    let whole = |key: &str| text(&figures[key]);
    let exact = |key: &str| format!("{:.6}", number(&figures[key]));
    let micros = |nanos: &Value| number(nanos) / 1000.0;
    let latency = |kind: &str| {
        let [min, max, mean, deviation] =
            ["min", "max", "mean", "stddev"].map(|key| micros(&figures[kind][key]));
        format!("{};{};{mean:.6};{deviation:.6}", min as u64, max as u64)
    };
    let percentile = |index: usize| {
        let key = format!("{:.6}", job.percentiles.get(index)?);
        Some(format!("{key}%={}", micros(&figures["clat_ns"]["percentile"][&key]) as u64))
    };
    fields.extend(["io_kbytes", "bw", "iops", "runtime"].map(whole));
    fields.extend(["slat_ns", "clat_ns"].map(latency));
    fields.extend((0..PERCENTILES).map(|index| percentile(index).unwrap_or("0%=0".into())));
    fields.extend([latency("lat_ns"), whole("bw_min"), whole("bw_max"), exact("bw_agg") + "%"]);
    fields.extend(["bw_mean", "bw_dev"].map(exact));
    if version == 5 {
        fields.extend(["bw_samples", "iops_min", "iops_max"].map(whole));
        fields.extend([exact("iops_mean"), exact("iops_stddev"), whole("iops_samples")]);
    }
}

fn summary(fields: &mut Vec<String>, figures: &Value, job: &Job) {
    fields.extend(["usr_cpu", "sys_cpu"].map(|key| format!("{:.6}%", number(&figures[key]))));
    fields.extend(["ctx", "majf", "minf"].map(|key| text(&figures[key])));
    fields.extend(DEPTHS.map(|key| format!("{:.1}%", number(&figures["iodepth_level"][key]))));
    let shares = |unit: &str| BUCKETS.map(|limit| number(&figures[unit][limit.to_string()]));
    let mut micros = shares("latency_us");
    micros[0] += shares("latency_ns").iter().sum::<f64>();
    let beyond = number(&figures["latency_ms"][">=2000"]);
    let all = micros[..10].iter().copied().chain(shares("latency_ms")).chain([beyond]);
    fields.extend(all.map(|share| format!("{share:.2}%")));
    if job.continue_on_error.contains(&true) || job.is_set("ignore_error") {
        fields.extend(["total_err", "first_error"].map(|key| text(&figures[key])));
    }
    if !job.description.is_empty() {
        fields.push(text(&figures["desc"]));
    }
}
