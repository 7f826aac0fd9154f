//! Where the config file and the running state differ.

use super::text::{BOLD, printable};
use crate::api::{ConfigDifference, Reloaded, Remedy};

fn field(label: &str, text: &str) -> String {
    format!("{BOLD}{label:>8}:{BOLD:#} {}", printable(text))
}

/// Neighbours that differ in the same way share a line, and those with one next step share that.
fn section<'a>(
    label: &str,
    next_label: Option<&str>,
    differences: impl IntoIterator<Item = &'a ConfigDifference>,
) -> Vec<String> {
    let (differences, mut lines) = (Vec::from_iter(differences), Vec::new());
    for alike in differences.chunk_by(|a, b| a.next_step == b.next_step) {
        for same in alike.chunk_by(|a, b| a.reason == b.reason) {
            let subjects: Vec<&str> = same.iter().map(|it| it.subject.as_str()).collect();
            lines.push(field(label, &format!("{}: {}", subjects.join(", "), same[0].reason)));
        }
        lines.extend(next_label.map(|label| field(label, &alike[0].next_step)));
    }
    lines
}

pub fn differences(differences: &[ConfigDifference]) -> Vec<String> {
    section("config", Some("action"), differences)
}

pub fn reloaded(report: &Reloaded) -> Vec<String> {
    let (planned, left): (Vec<_>, Vec<_>) =
        report.differences.iter().partition(|it| it.remedy == Remedy::Reload);
    let lines = [
        section("to apply", None, planned),
        section("applied", None, &report.applied),
        section("failed", Some("because"), &report.failed),
        section("left", Some("action"), left),
    ];
    match lines.concat() {
        lines if lines.is_empty() => {
            vec![printable(&format!("the running state is as {} says", report.file.display()))]
        }
        lines => lines,
    }
}
