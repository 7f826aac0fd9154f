//! The report as one self-contained page.

use super::plot::{Axis, Line, figure};
use super::{Entry, Report};
use crate::figures::{bytes, count, latency};
use crate::measure::meter::Sample;
use crate::time::SECOND;

/// Longer timelines are thinned to about this many points.
const MAX_POINTS: usize = 600;
const COLUMNS: [f64; 4] = [50.0, 99.0, 99.9, 99.99];

impl Report {
    pub(crate) fn html(&self) -> String {
        let sections: String = self.rows().iter().map(section).collect();
        let notes: String =
            self.notes.iter().map(|note| format!("<p>Note: {}</p>", escape(note))).collect();
        format!(
            r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Ballast bench</title><style>{}</style></head>
<body><h1>Ballast bench</h1>
{notes}{sections}</body></html>
"#,
            include_str!("style.css")
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn section(row: &Entry) -> String {
    let class = if row.outcome.error.is_some() { "failed" } else { "passed" };
    let lines = [row.job.description.clone(), row.summary()].into_iter().chain(row.remarks());
    let lines: String = lines
        .filter(|line| !line.is_empty())
        .map(|line| format!("<p>{}</p>", escape(&line)))
        .collect();
    let options: String = (row.job.settings.iter())
        .map(|setting| format!("{}={}\n", setting.key, escape(&setting.value)).replace("=\n", "\n"))
        .collect();
    format!(
        r#"<section class="{class}"><h2>{}</h2>{lines}
<div class="scroll">{}</div><div class="plots">{}</div>
<details><summary>Options</summary><pre>{options}</pre></details></section>
"#,
        escape(&row.job.name),
        table(row),
        plots(row),
    )
}

fn table(row: &Entry) -> String {
    let heads: String = COLUMNS.iter().map(|percent| format!("<th>p{percent}")).collect();
    let mut table = format!("<table><tr><th><th>IOPS<th>Bandwidth<th>I/Os<th>Mean{heads}<th>Max");
    for (name, tally, direction) in row.directions() {
        let (ios, [iops, rate]) = (tally.ios(), row.rates(direction));
        table += &format!("\n<tr><th>{name}<td>{}<td>{}/s<td>{ios}", count(iops), bytes(rate));
        let percentiles = COLUMNS.map(|percent| tally.percentile(percent) as f64);
        for nanos in [tally.mean()].into_iter().chain(percentiles).chain([tally.max as f64]) {
            table += &format!("<td>{}", latency(nanos));
        }
    }
    table + "</table>"
}

fn plots(row: &Entry) -> String {
    let (mut iops, mut bandwidth, mut delays, mut tails) = (vec![], vec![], vec![], vec![]);
    for (name, tally, direction) in row.directions() {
        let line = |label: &str, weight: &str, points| Line {
            label: format!("{name}{label}"),
            class: format!("{name} {weight}"),
            points,
        };
        let rates = |amount: fn(&Sample) -> u64| {
            thinned(row.windows(direction), |run| {
                Some(run.iter().map(|s| s.per_second(amount(s))).sum::<f64>() / run.len() as f64)
            })
        };
        let worst = |value: fn(&Sample) -> u64| {
            thinned(&row.outcome.measured.timelines[direction], |run| {
                run.iter()
                    .filter(|sample| sample.ios > 0)
                    .map(value)
                    .max()
                    .map(|nanos| nanos as f64)
            })
        };
        iops.push(line("", "", rates(|sample| sample.ios)));
        bandwidth.push(line("", "", rates(|sample| sample.bytes)));
        delays.push(line(" p99", "", worst(|sample| sample.p99)));
        delays.push(line(" max", "faint", worst(|sample| sample.max)));
        // One in `n` is slower than this.
        let one_in = (0..).map(|step| 1.1f64.powi(step)).take_while(|&n| n <= 1e5);
        let tail = one_in.map(|n| (n, tally.percentile(100.0 - 100.0 / n) as f64));
        tails.push(line("", "", tail.collect()));
    }
    let seconds = row.outcome.measured.runtime as f64 / SECOND as f64;
    let time =
        Axis::linear([seconds * 0.99].into_iter(), |s| format!("{} s", (s * 1e4).round() / 1e4));
    let nines = Axis::logarithmic([1.0, 1e5].into_iter(), |n| {
        format!("p{}", ((1.0 - 1.0 / n) * 1e5).round() / 1e3)
    });
    [
        figure("IOPS", &time, &Axis::linear(heights(&iops), count), &iops),
        figure("Bytes per second", &time, &Axis::linear(heights(&bandwidth), count), &bandwidth),
        figure("Latency", &time, &Axis::logarithmic(heights(&delays), latency), &delays),
        figure(
            "Latency by percentile",
            &nines,
            &Axis::logarithmic(heights(&tails), latency),
            &tails,
        ),
    ]
    .concat()
}

fn heights(lines: &[Line]) -> impl Iterator<Item = f64> {
    lines.iter().flat_map(|line| &line.points).map(|point| point.1)
}

/// A point, over seconds, for each run of samples that `value` has one for.
fn thinned(samples: &[Sample], value: impl Fn(&[Sample]) -> Option<f64>) -> Vec<(f64, f64)> {
    let runs = samples.chunks(samples.len().div_ceil(MAX_POINTS).max(1));
    runs.filter_map(|run| Some((run.last()?.end as f64 / SECOND as f64, value(run)?))).collect()
}
