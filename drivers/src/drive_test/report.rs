//! The result of a drive test, in a form that can be pasted into a bug report.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The versions of Ballast and of the kernel.
    pub version: String,
    pub kernel: String,
    /// How the drive is attached. A PCIe drive has the identifiers by which its quirks are known.
    pub transport: String,
    pub model: String,
    pub firmware: String,
    /// Present only if it was asked for.
    pub serial: Option<String>,
    pub size: u64,
    pub sector: u32,
    pub quirks: Vec<&'static str>,
    /// The fallbacks that the driver used, and the drive's own words for its last failure.
    pub notes: Vec<String>,
    /// What the drive holds, if that kept the test from writing to it.
    pub holds: Option<&'static str>,
    pub checks: Vec<Check>,
    pub latencies: Vec<Latency>,
    /// The health preset that suits the latencies.
    pub preset: Option<&'static str>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    pub name: &'static str,
    pub outcome: Outcome,
    /// What was done, what went wrong, or why the check was skipped.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    Passed,
    Failed,
    Skipped,
}

/// Of one kind of 4 KiB command, sent one at a time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    pub name: &'static str,
    pub samples: usize,
    pub p50_us: u64,
    pub p99_us: u64,
    pub max_us: u64,
}

impl Report {
    /// The checks that ended in this way.
    pub fn names_of(&self, outcome: Outcome) -> Vec<&'static str> {
        self.checks
            .iter()
            .filter(|check| check.outcome == outcome)
            .map(|check| check.name)
            .collect()
    }

    /// Whether every check ran and passed.
    pub fn passed(&self) -> bool {
        self.checks.iter().all(|check| check.outcome == Outcome::Passed)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, kernel, transport, model, firmware, size, sector, .. } = self;
        let size = format!("{size} bytes, in blocks of {sector}");
        let quirks = if self.quirks.is_empty() { "none".into() } else { self.quirks.join(", ") };
        let serial = self.serial.as_deref().unwrap_or_default();
        writeln!(f, "Drive test of Ballast {version}, on Linux {kernel}")?;
        let facts: [(&str, &str); 6] = [
            ("transport", transport),
            ("model", model),
            ("firmware", firmware),
            ("serial", serial),
            ("size", &size),
            ("quirks", &quirks),
        ];
        let notes = self.notes.iter().map(|note| ("note", note.as_str()));
        for (name, value) in facts.into_iter().chain(notes).filter(|fact| !fact.1.is_empty()) {
            writeln!(f, "  {name:10} {value}")?;
        }
        writeln!(f)?;
        for Check { name, outcome, detail } in &self.checks {
            let word = match outcome {
                Outcome::Passed => "ok",
                Outcome::Failed => "FAILED",
                Outcome::Skipped => "skipped",
            };
            writeln!(f, "  {word:8} {name:17} {detail}")?;
        }
        if !self.latencies.is_empty() {
            writeln!(
                f,
                "\n  {:26} {:>8} {:>8} {:>8}",
                "4 KiB at depth 1, in µs", "p50", "p99", "max"
            )?;
        }
        for Latency { name, p50_us, p99_us, max_us, .. } in &self.latencies {
            writeln!(f, "  {name:26} {p50_us:8} {p99_us:8} {max_us:8}")?;
        }
        match self.preset {
            Some(preset) => writeln!(f, "\n  These latencies suit the preset \"{preset}\""),
            None => Ok(()),
        }
    }
}
