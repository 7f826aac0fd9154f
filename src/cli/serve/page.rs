//! The status page: one document, with no script and nothing to fetch.
//!
//! Anyone who can reach the metrics can read it. It therefore names no host, because a listed NQN
//! is all that a host without a key needs to get in.

use crate::api::{DriveStatus, Event, Progress, Status, VolumeState, VolumeStatus};
use crate::cli::show::{self, date, micros, printable, seconds, size, word};

const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 5;
const RECENT_EVENTS: usize = 50;

/// Markup. Text becomes this only through [`text`], which escapes it.
struct Html(String);

fn text(text: impl ToString) -> Html {
    let escaped = printable(&text.to_string()).replace('&', "&amp;").replace('<', "&lt;");
    Html(escaped.replace('>', "&gt;"))
}

fn state(word: String) -> Html {
    let class = match word.as_str() {
        "online" | "up" | "info" => "good",
        "degraded" | "stalled" | "soft-failed" | "warning" => "poor",
        _ => "bad",
    };
    Html(format!("<span class={class}>{}</span>", text(word).0))
}

fn advice(reason: &Option<String>, next_step: &Option<String>) -> Html {
    text(reason.iter().chain(next_step).cloned().collect::<Vec<_>>().join("; "))
}

/// A section with no rows is left out.
fn section<const N: usize>(
    title: &'static str,
    heads: [&'static str; N],
    rows: impl IntoIterator<Item = [Html; N]>,
) -> String {
    let row = |cells: [Html; N]| {
        format!("<tr>{}</tr>\n", cells.map(|cell| format!("<td>{}</td>", cell.0)).concat())
    };
    let rows: String = rows.into_iter().map(row).collect();
    if rows.is_empty() {
        return rows;
    }
    let (id, heads) = (title.to_lowercase(), heads.map(|head| format!("<th>{head}</th>")).concat());
    format!(
        "<h2>{title}</h2>\n<section id=\"{id}\"><table><thead><tr>{heads}</tr></thead>\n\
         <tbody>\n{rows}</tbody></table></section>\n"
    )
}

pub fn render(status: &Status, events: &[Event]) -> String {
    let troubles = status.troubles.iter();
    let troubles = troubles.map(|it| [text(&it.subject), text(&it.reason), text(&it.next_step)]);
    let volume_heads = ["Name", "State", "Can lose", "Size", "Layout", "Drives", "Note"];
    let drive_heads =
        ["Name", "State", "Latency", "Against its peers", "Errors", "Stalls", "Free", "Note"];
    let recent = events.iter().rev().take(RECENT_EVENTS);
    let sections = [
        section("Troubles", ["With", "What", "To do"], troubles),
        cluster(status),
        section("Volumes", volume_heads, status.volumes.iter().map(volume)),
        section("Work", ["Volume", "Kind", "Progress"], status.volumes.iter().flat_map(work)),
        section("Drives", drive_heads, status.drives.iter().map(|it| drive(it, status))),
        section("Events", ["Time", "Severity", "Kind", "Subject", "Message"], recent.map(event)),
    ];
    let health = if show::is_healthy(status) { "healthy" } else { "needs attention" };
    format!(
        "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n\
         <meta name=viewport content=\"width=device-width\">\n\
         <meta http-equiv=refresh content={REFRESH_SECONDS}>\n\
         <title>Ballast: {health}</title>\n<style>\n{STYLE}</style>\n\
         <h1>Ballast: {health}</h1>\n<p>Up {}; {}. <a href=metrics>Metrics</a></p>\n{}</html>\n",
        seconds(status.uptime_ms / 1000),
        text(show::summary(status)).0,
        sections.concat()
    )
}

fn cluster(status: &Status) -> String {
    let Some(cluster) = &status.cluster else { return String::new() };
    let groups = cluster.groups.iter().map(|group| {
        let holder = text(format!("held by {}", group.holder.as_deref().unwrap_or("nobody")));
        [
            text(format!("Volumes of {}", group.owner)),
            holder,
            advice(&group.reason, &group.next_step),
        ]
    });
    let links = cluster.links.iter().map(|link| {
        let word = if link.up { "up" } else { "down" };
        [text(&link.name), state(word.into()), advice(&link.reason, &None)]
    });
    section("Cluster", ["What", "State", "Note"], groups.chain(links))
}

fn volume(volume: &VolumeStatus) -> [Html; 7] {
    let drives: Vec<_> = volume.members.iter().map(|member| member.drive.as_str()).collect();
    [
        text(&volume.name),
        state(word(&volume.state)),
        if volume.state == VolumeState::Offline { text("-") } else { text(volume.margin) },
        text(size(volume.size)),
        text(volume.layout),
        text(drives.join(", ")),
        advice(&volume.reason, &volume.next_step),
    ]
}

/// Its running rebuild and scrub.
fn work(volume: &VolumeStatus) -> impl Iterator<Item = [Html; 3]> {
    let scrub = if volume.converting { "conversion" } else { "scrub" };
    let row = move |(kind, progress): (&str, Option<Progress>)| {
        let Progress { done_bytes: done, total_bytes: total, seconds_left } = progress?;
        let left = seconds_left.map(|left| format!(", {} left", seconds(left))).unwrap_or_default();
        let figures = format!("{} of {}{left}", size(done), size(total));
        let bar = Html(format!("<progress value={done} max={total}></progress>{figures}"));
        (done < total).then(|| [text(&volume.name), text(kind), bar])
    };
    [("rebuild", volume.rebuild), (scrub, volume.scrub)].into_iter().filter_map(row)
}

/// The median latency of the other drives of its volumes, of those that have had commands lately.
fn peers_latency(drive: &DriveStatus, status: &Status) -> Option<u64> {
    let uses = |volume: &VolumeStatus, name: &str| volume.members.iter().any(|it| it.drive == name);
    let volumes: Vec<_> = status.volumes.iter().filter(|it| uses(it, &drive.name)).collect();
    let peers = status.drives.iter().filter(|other| {
        let is_measured = other.name != drive.name && other.state.is_open() && other.latency_us > 0;
        is_measured && volumes.iter().any(|volume| uses(volume, &other.name))
    });
    let mut latencies: Vec<_> = peers.map(|peer| peer.latency_us).collect();
    latencies.sort_unstable();
    latencies.get(latencies.len().checked_sub(1)? / 2).copied()
}

fn drive(drive: &DriveStatus, status: &Status) -> [Html; 8] {
    let latency = if drive.state.is_open() { drive.latency_us } else { 0 };
    let against = peers_latency(drive, status).filter(|_| latency > 0).map(|peers| {
        let ratio = latency as f64 / peers as f64;
        Html(format!(
            "<meter max=5 low=2 high=4 optimum=1 value={ratio:.2}></meter>{ratio:.1} × {}",
            micros(peers)
        ))
    });
    let spare = drive.spare.then(|| "spare".to_owned());
    [
        text(&drive.name),
        state(word(&drive.state)),
        text(micros(latency)),
        against.unwrap_or(text("-")),
        text(drive.errors + drive.checksum_errors),
        text(drive.stalls),
        text(format!("{} of {}", size(drive.free), size(drive.size))),
        advice(&drive.reason.clone().or(spare), &drive.next_step),
    ]
}

fn event(event: &Event) -> [Html; 5] {
    let words = event.message.split(' ');
    let words = words.map(|word| if word.contains("nqn.") { "(an NQN)" } else { word });
    let message = match event.kind.starts_with("host-") {
        true => "`ballast events` has the details".into(),
        false => words.collect::<Vec<_>>().join(" "),
    };
    let (time, severity) = (text(date(event.unix_ms)), state(word(&event.severity)));
    [time, severity, text(&event.kind), text(&event.subject), text(message)]
}
