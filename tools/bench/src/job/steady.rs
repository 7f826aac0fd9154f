//! When a job counts as having reached a steady state.

use std::fmt;

use drivers::Nanos;

use super::error::ValueError;
use super::value;
use crate::time::{MICROSECOND, SECOND};

/// The most samples in a window: a day of seconds.
pub(super) const MAX_SAMPLES: u64 = 86_400;

/// Indexes the figures of a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Metric {
    Iops,
    Bandwidth,
    Latency,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Criterion {
    pub(crate) metric: Metric,
    /// The limit is on the trend of the samples, instead of on their distance from their mean.
    pub(crate) slope: bool,
    pub(crate) limit: f64,
    /// The limit is a percentage of the mean.
    pub(crate) relative: bool,
}

impl Criterion {
    pub(super) fn parse(text: &str, decimal: bool) -> Result<Self, ValueError> {
        let (kind, limit) = text.split_once(':').ok_or(ValueError::Criterion)?;
        let kinds = ["iops", "iops_slope", "bw", "bw_slope", "lat", "lat_slope"];
        let kind = value::choice(kind.trim(), &kinds)?;
        let metric = match kind.trim_end_matches("_slope") {
            "iops" => Metric::Iops,
            "bw" => Metric::Bandwidth,
            _ => Metric::Latency,
        };
        let relative = limit.ends_with('%');
        let limit = match metric {
            Metric::Bandwidth if !relative => value::size(limit, decimal)? as f64,
            Metric::Latency if !relative => value::time(limit, MICROSECOND)? as f64,
            _ => (limit.trim_end_matches('%').trim().parse().ok())
                .filter(|limit: &f64| limit.is_finite() && *limit >= 0.0)
                .ok_or(ValueError::Criterion)?,
        };
        Ok(Self { metric, slope: kind.ends_with("_slope"), limit, relative })
    }

    pub(crate) fn unit(&self) -> &'static str {
        if self.relative { "%" } else { "" }
    }
}

impl fmt::Display for Criterion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let metric = ["iops", "bw", "lat"][self.metric as usize];
        let slope = if self.slope { "_slope" } else { "" };
        write!(f, "{metric}{slope}:{:.6}{}", self.limit, self.unit())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SteadyState {
    pub(crate) criterion: Option<Criterion>,
    pub(crate) duration: Nanos,
    pub(crate) ramp: Nanos,
    pub(crate) interval: Nanos,
}

impl Default for SteadyState {
    fn default() -> Self {
        Self { criterion: None, duration: 0, ramp: 0, interval: SECOND }
    }
}

impl SteadyState {
    /// As in fio, a criterion counts only together with a duration.
    pub(crate) fn active(&self) -> Option<Criterion> {
        self.criterion.filter(|_| self.duration > 0)
    }

    /// One sample alone would always look steady, so a window has at least two.
    pub(crate) fn samples(&self) -> u64 {
        (self.duration / self.interval).max(2)
    }
}
