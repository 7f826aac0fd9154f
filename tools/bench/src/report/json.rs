//! The report under fio's field names, with a few more of its own.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value, json};

use super::{Entry, Report};
use crate::job::Direction;
use crate::job::steady::Metric;
use crate::measure::Steadiness;
use crate::measure::meter::Tally;
use crate::time::{MICROSECOND, MILLISECOND, SECOND};

pub(super) const DEPTHS: [&str; 7] = ["1", "2", "4", "8", "16", "32", ">=64"];
pub(super) const BUCKETS: [u64; 11] = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000, 2000];

impl Report {
    pub fn json(&self) -> Value {
        self.to_json(false)
    }

    pub(crate) fn to_json(&self, bins: bool) -> Value {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let rows = self.rows();
        json!({
            "fio version": concat!("ballast-bench-", env!("CARGO_PKG_VERSION")),
            "timestamp": now.as_secs(),
            "timestamp_ms": now.as_millis() as u64,
            "time": local_time(now.as_secs()),
            "global options": rows.iter().flat_map(|row| options(row, true)).collect::<Map<_, _>>(),
            "jobs": rows.iter().map(|row| job(row, &rows, bins)).collect::<Value>(),
            "notes": self.notes,
        })
    }
}

fn local_time(seconds: u64) -> String {
    let mut text = [0u8; 64];
    // SAFETY: `tm` is plain data, and each call writes only within what it is given.
    let len = unsafe {
        let mut parts: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(seconds as _), &mut parts);
        libc::strftime(text.as_mut_ptr().cast(), text.len(), c"%c".as_ptr(), &parts)
    };
    String::from_utf8_lossy(&text[..len]).into()
}

fn options(row: &Entry, global: bool) -> impl Iterator<Item = (String, Value)> {
    let settings = row.job.settings.iter().filter(move |setting| setting.global == global);
    settings.map(|setting| (setting.key.into(), setting.value.as_str().into()))
}

fn job(row: &Entry, rows: &[Entry], bins: bool) -> Value {
    let (outcome, measured) = (&row.outcome, &row.outcome.measured);
    let issued = measured.depths.iter().sum::<u64>().max(1) as f64;
    let depths = DEPTHS.into_iter().zip(measured.depths);
    let depths = depths.map(|(name, count)| (name.into(), json!(count as f64 * 100.0 / issued)));
    let flushes = &measured.totals[Direction::Flush as usize];
    let error = outcome.error.as_ref().map_or(0, |(number, _)| *number);
    let [nanos, micros, millis] = spread(&measured.totals[..Direction::Flush as usize]);
    let mut job = json!({
        "jobname": row.job.name,
        "desc": row.job.description,
        "groupid": row.group,
        "error": error,
        "first_error": error,
        "total_err": outcome.errors,
        "eta": 0,
        "elapsed": measured.runtime.div_ceil(1000 * MILLISECOND),
        "job options": options(row, false).collect::<Map<_, _>>(),
        "read": direction(row, rows, Direction::Read as usize, bins),
        "write": direction(row, rows, Direction::Write as usize, bins),
        "trim": direction(row, rows, Direction::Trim as usize, bins),
        "sync": {
            "total_ios": flushes.ios(),
            "lat_ns": latency(flushes, &row.job.percentiles, bins),
        },
        "job_runtime": measured.runtime / MILLISECOND * row.copies as u64,
        "usr_cpu": row.cpu_share(outcome.cpu.user),
        "sys_cpu": row.cpu_share(outcome.cpu.system),
        "ctx": outcome.cpu.switches,
        "majf": outcome.cpu.major_faults,
        "minf": outcome.cpu.minor_faults,
        "iodepth_level": depths.collect::<Map<_, _>>(),
        "latency_ns": nanos,
        "latency_us": micros,
        "latency_ms": millis,
        "latency_depth": outcome.found_depth.map_or(row.job.depth, |(depth, _)| depth),
        "latency_target": row.job.latency_target / MICROSECOND,
        "latency_percentile": row.job.latency_percentile,
        "latency_window": row.job.latency_window / MICROSECOND,
        "error_text": outcome.error.as_ref().map(|(_, why)| why),
        "verified_bytes": outcome.verified_bytes,
        "reconnects": outcome.reconnects,
    });
    if let Some(steadiness) = &outcome.steadiness {
        job["steadystate"] = steady_state(steadiness, row.job.steady.duration);
    }
    job
}

fn steady_state(steadiness: &Steadiness, duration: u64) -> Value {
    let series = |metric| steadiness.series(metric).map(|n| n.round() as u64).collect::<Value>();
    let mean = |metric| steadiness.mean(metric).round() as u64;
    json!({
        "ss": steadiness.criterion.to_string(),
        "duration": duration / SECOND,
        "attained": u8::from(steadiness.is_attained()),
        "criterion": format!("{:.6}{}", steadiness.value(), steadiness.criterion.unit()),
        "max_deviation": steadiness.deviation(),
        "slope": steadiness.slope(),
        "data": {
            "bw_mean": mean(Metric::Bandwidth),
            "iops_mean": mean(Metric::Iops),
            "lat_mean": mean(Metric::Latency),
            "bw": series(Metric::Bandwidth),
            "iops": series(Metric::Iops),
            "lat_ns": series(Metric::Latency),
        },
    })
}

fn direction(row: &Entry, rows: &[Entry], index: usize, bins: bool) -> Value {
    let measured = &row.outcome.measured;
    let tally = &measured.totals[index];
    let bandwidth = |row: &Entry| row.rates(index)[1];
    let of_group: f64 = rows.iter().filter(|other| other.group == row.group).map(bandwidth).sum();
    let windows = row.windows(index);
    let kib = Moments::of(windows.iter().map(|sample| sample.per_second(sample.bytes) / 1024.0));
    let iops = Moments::of(windows.iter().map(|sample| sample.per_second(sample.ios)));
    let timeline = measured.timelines[index].iter().map(|sample| {
        json!({
            "ms": sample.end / MILLISECOND,
            "iops": sample.per_second(sample.ios).round(),
            "bw_bytes": sample.per_second(sample.bytes) as u64,
            "mean_ns": sample.mean as u64,
            "p99_ns": sample.p99,
            "max_ns": sample.max,
        })
    });
    let latency = latency(tally, &row.job.percentiles, bins);
    json!({
        "io_bytes": tally.bytes,
        "io_kbytes": tally.bytes / 1024,
        "bw_bytes": bandwidth(row) as u64,
        "bw": bandwidth(row) as u64 / 1024,
        "iops": row.rates(index)[0],
        "runtime": if tally.ios() == 0 { 0 } else { row.runtime(index).div_ceil(MILLISECOND) },
        "total_ios": tally.ios(),
        "short_ios": 0,
        "drop_ios": 0,
        "slat_ns": { "min": 0, "max": 0, "mean": 0.0, "stddev": 0.0, "N": 0 },
        "clat_ns": latency,
        "lat_ns": latency,
        "bw_min": kib.min as u64,
        "bw_max": kib.max as u64,
        "bw_agg": bandwidth(row) * 100.0 / of_group.max(f64::MIN_POSITIVE),
        "bw_mean": kib.mean,
        "bw_dev": kib.deviation,
        "bw_samples": windows.len(),
        "iops_min": iops.min as u64,
        "iops_max": iops.max as u64,
        "iops_mean": iops.mean,
        "iops_stddev": iops.deviation,
        "iops_samples": windows.len(),
        "timeline": timeline.collect::<Value>(),
    })
}

fn latency(tally: &Tally, percentiles: &[f64], bins: bool) -> Value {
    let mut latency = json!({
        "min": tally.min.min(tally.max),
        "max": tally.max,
        "mean": tally.mean(),
        "stddev": tally.latency.stdev(),
        "N": tally.ios(),
    });
    if tally.ios() > 0 {
        latency["percentile"] = percentiles
            .iter()
            .map(|&percent| (format!("{percent:.6}"), tally.percentile(percent)))
            .collect();
    }
    if bins {
        let recorded = tally.latency.iter_recorded();
        latency["bins"] = recorded
            .map(|bin| (bin.value_iterated_to().to_string(), bin.count_at_value()))
            .collect();
    }
    latency
}

/// The percentage of I/Os under each of fio's limits, in nanoseconds, microseconds and
/// milliseconds.
fn spread(totals: &[Tally]) -> [Map<String, Value>; 3] {
    let mut all = Tally::default();
    totals.iter().for_each(|tally| all.add(tally));
    let mut counted = 0;
    let mut share_below = |limit: u64| {
        let below = all.latency.count_between(0, limit - 1);
        json!(
            (below - std::mem::replace(&mut counted, below)) as f64 * 100.0
                / all.ios().max(1) as f64
        )
    };
    let mut units = [(1, 10), (MICROSECOND, 10), (MILLISECOND, 11)].map(|(unit, buckets)| {
        let limits = BUCKETS[..buckets].iter();
        limits.map(|limit| (limit.to_string(), share_below(limit * unit))).collect::<Map<_, _>>()
    });
    units[2].insert(">=2000".into(), share_below(all.latency.high()));
    units
}

#[derive(Default)]
struct Moments {
    min: f64,
    max: f64,
    mean: f64,
    deviation: f64,
}

impl Moments {
    fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = values.len() as f64;
        let Some(min) = values.clone().reduce(f64::min) else { return Self::default() };
        let mean = values.clone().sum::<f64>() / count;
        let squares: f64 = values.clone().map(|value| (value - mean).powi(2)).sum();
        let deviation = (squares / (count - 1.0).max(1.0)).sqrt();
        Self { min, max: values.fold(min, f64::max), mean, deviation }
    }
}
