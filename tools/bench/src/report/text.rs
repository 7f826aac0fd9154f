//! The report for a terminal.

use std::fmt;

use super::Report;
use crate::figures::{bytes, count, latency};

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain = |text: &str| text.replace(char::is_control, "?");
        for row in self.rows() {
            writeln!(f, "{}: {}", plain(&row.job.name), plain(&row.summary()))?;
            if !row.job.description.is_empty() {
                writeln!(f, "  {}", plain(&row.job.description))?;
            }
            for (name, tally, direction) in row.directions() {
                let (ios, total) = (tally.ios(), bytes(tally.bytes as f64));
                let [iops, rate] = row.rates(direction);
                let (iops, rate) = (count(iops), bytes(rate));
                writeln!(f, "  {name}: {iops} IOPS, {rate}/s ({ios} I/Os, {total})")?;
                let [min, mean, max] =
                    [tally.min as f64, tally.mean(), tally.max as f64].map(latency);
                writeln!(f, "    latency: min {min}, mean {mean}, max {max}")?;
                for line in row.job.percentiles.chunks(4) {
                    let cell = |&percent: &f64| {
                        let value = latency(tally.percentile(percent) as f64);
                        format!("{:>9} {value:>8}", format!("p{percent}"))
                    };
                    writeln!(f, "  {}", line.iter().map(cell).collect::<String>())?;
                }
            }
            let [user, system] =
                [row.outcome.cpu.user, row.outcome.cpu.system].map(|n| row.cpu_share(n));
            writeln!(f, "  cpu: {user:.1}% user, {system:.1}% system")?;
            row.remarks().try_for_each(|remark| writeln!(f, "  {}", plain(&remark)))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {}", plain(note)))
    }
}
