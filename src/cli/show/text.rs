//! Names, sizes, times and progress as plain text.

use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use anstyle::Style;
use serde::Serialize;

use crate::api::Progress;
use crate::units::Size;

pub const BOLD: Style = Style::new().bold();

/// The name of a state or a kind, as JSON has it.
pub fn word(value: &impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}

/// Text from drives and labels must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

pub fn size(bytes: u64) -> String {
    format!("{:#}", Size(bytes))
}

pub fn seconds(total: u64) -> String {
    match total {
        ..60 => format!("{total}s"),
        60..3600 => format!("{}m{:02}s", total / 60, total % 60),
        3600..86400 => format!("{}h{:02}m", total / 3600, total / 60 % 60),
        _ => format!("{}d{:02}h", total / 86400, total / 3600 % 24),
    }
}

/// In UTC. The formatter takes no year after 9999, and a file or a clock may give any.
pub fn date(unix_ms: u64) -> String {
    let unix_ms = unix_ms.min(253_402_300_799_000);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}

pub fn micros(micros: u64) -> String {
    match micros {
        0 => "-".into(),
        1..1000 => format!("{micros}us"),
        1000..1_000_000 => format!("{:.1}ms", micros as f64 / 1e3),
        _ => format!("{:.1}s", micros as f64 / 1e6),
    }
}

pub fn bar(share: f64) -> String {
    const WIDTH: usize = 20;
    let share = share.clamp(0.0, 1.0);
    let full = (share * WIDTH as f64) as usize;
    format!("[{:.<WIDTH$}] {:3.0}%", "#".repeat(full), (share * 100.0).floor())
}

pub fn progress(progress: &Progress) -> String {
    let Progress { done_bytes: done, total_bytes: total, seconds_left } = *progress;
    if done >= total {
        return format!("{} done", size(total));
    }
    let left = seconds_left.map(|left| format!(", {} left", seconds(left))).unwrap_or_default();
    format!("{} {} of {}{left}", bar(done as f64 / total as f64), size(done), size(total))
}

/// A command to paste into a host's shell.
pub fn connect_line(address: SocketAddr, nqn: &str) -> String {
    let ip = address.ip();
    let ip = if ip.is_unspecified() { "THIS_MACHINES_ADDRESS".into() } else { ip.to_string() };
    let plain = nqn.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c));
    let nqn = if plain { nqn.into() } else { format!("'{}'", nqn.replace('\'', r"'\''")) };
    format!("nvme connect -t tcp -a {ip} -s {} -n {nqn}", address.port())
}
