//! The progress line: whether it is shown, and when it moves on to a new line.

use std::fmt::Display;
use std::time::Duration;

pub(crate) struct ProgressLine {
    pub(crate) shown: bool,
    pub(crate) terminal: bool,
    /// The least time between two updates.
    pub(crate) interval: Duration,
    /// How often a line is left standing. Off a terminal, where all are, only those are written.
    pub(crate) newline: Option<Duration>,
    pub(crate) last_update: Duration,
    pub(crate) last_newline: Duration,
}

impl ProgressLine {
    /// What to write at `now`, which counts from the start of the run.
    pub(crate) fn update(&mut self, progress: &dyn Display, now: Duration) -> String {
        let stands = self.newline.map_or(!self.terminal, |every| now >= self.last_newline + every);
        if !self.shown || now < self.last_update + self.interval || !(stands || self.terminal) {
            return String::new();
        }
        self.last_update = now;
        if stands {
            self.last_newline = now;
        }
        format!("{}{progress}{}", self.clear(), if stands { "\n" } else { "" })
    }

    /// What to write to take the line off the screen.
    pub(crate) fn clear(&self) -> &'static str {
        if self.shown && self.terminal { "\r\x1b[K" } else { "" }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_stands_as_often_as_was_asked() {
        let seconds = Duration::from_secs;
        for (terminal, interval, newline, expected) in [
            (true, 0, None, "|1|2|3|4"),
            (true, 0, Some(2), "|1|2\n|3|4\n"),
            (true, 2, None, "|2|4"),
            (false, 0, None, "1\n2\n3\n4\n"),
            (false, 0, Some(2), "2\n4\n"),
        ] {
            let mut line = ProgressLine {
                shown: true,
                terminal,
                interval: seconds(interval),
                newline: newline.map(seconds),
                last_update: Duration::ZERO,
                last_newline: Duration::ZERO,
            };
            let written: String = (1..=4).map(|now| line.update(&now, seconds(now))).collect();
            assert_eq!(written.replace("\r\x1b[K", "|"), expected);
        }
    }
}
