//! The latest samples of a job's speed, and whether they show a steady state.

use std::collections::VecDeque;

use crate::job::steady::{Criterion, Metric};

#[derive(Clone)]
pub(crate) struct Steadiness {
    pub(crate) criterion: Criterion,
    /// I/Os per second, bytes per second and mean latency, oldest first.
    samples: VecDeque<[f64; 3]>,
    window: usize,
}

impl Steadiness {
    pub(crate) fn new(criterion: Criterion, window: usize) -> Self {
        Self { criterion, samples: VecDeque::new(), window }
    }

    pub(crate) fn add(&mut self, sample: [f64; 3]) {
        if self.is_full() {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.samples.len() == self.window
    }

    pub(crate) fn series(&self, metric: Metric) -> impl Iterator<Item = f64> {
        self.samples.iter().map(move |sample| sample[metric as usize])
    }

    pub(crate) fn mean(&self, metric: Metric) -> f64 {
        self.series(metric).sum::<f64>() / self.samples.len().max(1) as f64
    }

    /// The greatest distance of a sample from the mean.
    pub(crate) fn deviation(&self) -> f64 {
        let mean = self.mean(self.criterion.metric);
        self.series(self.criterion.metric).map(|value| (value - mean).abs()).fold(0.0, f64::max)
    }

    /// The change from one sample to the next along the least-squares line.
    pub(crate) fn slope(&self) -> f64 {
        let middle = (self.samples.len() as f64 - 1.0) / 2.0;
        let (mut covariance, mut variance) = (0.0, 0.0);
        for (index, value) in self.series(self.criterion.metric).enumerate() {
            let from_middle = index as f64 - middle;
            covariance += from_middle * value;
            variance += from_middle * from_middle;
        }
        if variance > 0.0 { covariance / variance } else { 0.0 }
    }

    /// What the criterion's limit is compared with.
    pub(crate) fn value(&self) -> f64 {
        let value = if self.criterion.slope { self.slope() } else { self.deviation() };
        let mean = self.mean(self.criterion.metric);
        if self.criterion.relative && mean > 0.0 { value * 100.0 / mean } else { value }
    }

    /// A drive that completes nothing does not count as steady.
    pub(crate) fn is_attained(&self) -> bool {
        self.is_full() && self.mean(Metric::Iops) > 0.0 && self.value().abs() < self.criterion.limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attained_at(slope: bool, relative: bool, limit: f64, iops: &[f64]) -> Option<usize> {
        let criterion = Criterion { metric: Metric::Iops, slope, limit, relative };
        let mut steadiness = Steadiness::new(criterion, 3);
        iops.iter().position(|&iops| {
            steadiness.add([iops, 0.0, 0.0]);
            steadiness.is_attained()
        })
    }

    #[test]
    fn only_a_full_window_within_the_limit_is_steady() {
        let falling = [900.0, 500.0, 230.0, 200.0, 230.0, 210.0, 220.0];
        assert_eq!(attained_at(false, false, 21.0, &falling), Some(4));
        assert_eq!(attained_at(false, true, 5.0, &falling), Some(6));
        assert_eq!(attained_at(true, false, 151.0, &falling), Some(3));
        assert_eq!(attained_at(true, true, 1.0, &falling), Some(4));
        assert_eq!(attained_at(false, false, 1.0, &[7.0; 5]), Some(2));
        assert_eq!(attained_at(false, false, 1.0, &[0.0; 5]), None);
    }
}
