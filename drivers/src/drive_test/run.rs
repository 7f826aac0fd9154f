//! The order of the checks, and the guard that keeps them from overwriting data.

use std::sync::Arc;

use hugepages::{Arena, MAX_BUF, PAGE, Pool};

use super::report::{Check, Outcome, Report};
use super::rig::{Defect, Rig};
use super::{data, latency, load};
use crate::{
    Command, Drive, DriveError, DriveUri, OpenOptions, PROBE_BYTES, PciDevice, QuirkChange,
};

/// Enough for two full queues, and for the buffers that a drive keeps after a failed check.
const MEMORY: usize = 8 * MAX_BUF;
/// The rig's own, and the two of the depth check.
const QUEUES: usize = 3;
/// Ballast uses no drive that is smaller.
const LEAST_SIZE: u64 = 4 << 20;
/// For `ram:` and `null:`.
const DEFAULT_SIZE: u64 = 64 << 20;

type Step = fn(&mut Rig) -> Result<String, Defect>;

const WRITING_CHECKS: [(&str, Step); 6] = [
    ("reads and writes", data::sizes),
    ("addresses", data::addresses),
    ("zeroing", data::zeroing),
    ("discard", data::discard),
    ("queue depth", load::depth),
    ("reset under load", load::reset),
];

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Writes even to a drive that holds data, destroying it.
    pub force: bool,
    /// Leaves in the report what identifies this very drive: its serial number and address.
    pub show_serial: bool,
    pub quirks: Vec<QuirkChange>,
}

/// Takes up to a few minutes. An error means that the test could not start; what goes wrong later
/// is in the report.
pub fn run(uri: &DriveUri, options: &Options) -> Result<Report, DriveError> {
    if let DriveUri::File(path) = uri
        && path.try_exists().is_ok_and(|exists| !exists)
    {
        return Err(DriveError(format!(
            "{uri} does not exist; check its name, or create it first"
        )));
    }
    let no_memory = |error| DriveError(format!("no memory for the test's buffers: {error}"));
    let arena = Arena::new(MEMORY).map_err(no_memory)?;
    let pool = arena.pool(MEMORY).expect("the arena is new");
    let size = matches!(uri, DriveUri::Ram | DriveUri::Null { .. }).then_some(DEFAULT_SIZE);
    let drive = crate::open_with_quirks(
        uri,
        &OpenOptions { arena, size, queues: QUEUES },
        &options.quirks,
    )?;
    let serial = drive.info().serial;
    let mut report = examine(drive, pool, options.force)?;
    report.transport = transport(uri);
    if options.show_serial {
        report.serial = Some(serial);
    } else {
        redact(&mut report, uri, &serial);
    }
    Ok(report)
}

fn transport(uri: &DriveUri) -> String {
    match uri {
        DriveUri::Pci(address) => match PciDevice::new(address).ids() {
            Some((vendor, device)) => format!("PCIe, {vendor:04x}:{device:04x}"),
            None => "PCIe".into(),
        },
        DriveUri::Tcp(_) => "NVMe/TCP".into(),
        DriveUri::File(_) => "the kernel".into(),
        DriveUri::Ram | DriveUri::Null { .. } => "memory".into(),
    }
}

/// Errors name the drive, and both an NQN and a path in /dev/disk often contain a serial number.
fn redact(report: &mut Report, uri: &DriveUri, serial: &str) {
    let place = match uri {
        DriveUri::Tcp(tcp) => format!("nvme-tcp://{}/{}", tcp.endpoint(), tcp.nqn),
        DriveUri::File(path) => path.display().to_string(),
        _ => uri.to_string(),
    };
    let details = report.checks.iter_mut().map(|check| &mut check.detail);
    for text in details.chain(&mut report.notes) {
        *text = text.replace(&place, "the drive");
    }
    // Some drives repeat it in their model. A very short one would match by chance.
    if serial.len() >= 4 {
        report.model = report.model.replace(serial, "(serial)");
    }
}

/// The report lacks the transport and the serial number.
pub(crate) fn examine(
    drive: Arc<dyn Drive>,
    pool: Pool,
    force: bool,
) -> Result<Report, DriveError> {
    let mut rig = Rig::new(drive, pool)?;
    if rig.info.size < LEAST_SIZE {
        let size = rig.info.size;
        return Err(DriveError(format!("it holds {size} bytes, and a drive needs at least 4MiB")));
    }
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut report = Report {
        version: env!("CARGO_PKG_VERSION").into(),
        kernel: kernel.trim().into(),
        model: rig.info.model.clone(),
        firmware: rig.info.firmware.clone(),
        size: rig.info.size,
        sector: rig.info.sector,
        quirks: rig.drive.quirks().iter().map(|quirk| quirk.name()).collect(),
        ..Report::default()
    };
    if !force && rig.info.persistent {
        report.holds = content(&mut rig).unwrap_or(Some("blocks that cannot be read"));
    }
    let may_write = report.holds.is_none();
    let mut checks = Checks { rig, done: Vec::new(), hung: false };
    checks.run("identity", true, data::identity);
    for (name, step) in WRITING_CHECKS {
        checks.run(name, may_write, step);
    }
    checks.run("latency", true, |rig| {
        let (latencies, preset) = latency::survey(rig, may_write)?;
        (report.latencies, report.preset) = (latencies, Some(preset));
        Ok("see below".into())
    });
    checks.run("cleaning up", may_write, blank);
    let drive = &checks.rig.drive;
    report.notes = drive.info().notes.into_iter().chain(drive.last_failure()).collect();
    Ok(Report { checks: checks.done, ..report })
}

struct Checks {
    rig: Rig,
    done: Vec<Check>,
    /// A command is still in the drive, so that the rig's queue is of no more use.
    hung: bool,
}

impl Checks {
    fn run(
        &mut self,
        name: &'static str,
        allowed: bool,
        step: impl FnOnce(&mut Rig) -> Result<String, Defect>,
    ) {
        let (outcome, detail) = if !allowed {
            (Outcome::Skipped, "it would write".into())
        } else if self.hung || (!self.done.is_empty() && self.rig.drive.check().is_err()) {
            (Outcome::Skipped, "the drive has stopped working".into())
        } else {
            match step(&mut self.rig) {
                Ok(detail) => (Outcome::Passed, detail),
                Err(defect) => {
                    self.hung = matches!(defect, Defect::Silent | Defect::Stray);
                    let cause = self.rig.drive.check().err().map(|cause| format!(" ({cause})"));
                    (Outcome::Failed, format!("{defect}{}", cause.unwrap_or_default()))
                }
            }
        };
        self.done.push(Check { name, outcome, detail });
    }
}

/// What the drive holds, if anything. It looks at both ends, and at every byte that the checks
/// would overwrite.
fn content(rig: &mut Rig) -> Result<Option<&'static str>, Defect> {
    // Some drives read blocks that were never written as all ones.
    let is_used =
        |data: &[u8]| [0, 0xff].iter().all(|&blank| data.iter().any(|&byte| byte != blank));
    let (size, last) = (rig.info.size, rig.info.size - PROBE_BYTES as u64);
    let (head, tail) = (rig.read(0, PROBE_BYTES, 0)?, rig.read(last, PROBE_BYTES, 0)?);
    if let Some(what) = crate::probe(&head, &tail, size) {
        return Ok(Some(what));
    }
    let area = rig.area().step_by(MAX_BUF).map(|start| (start as u64, MAX_BUF));
    let spots = rig.spots().into_iter().map(|spot| (spot, PAGE));
    for (offset, len) in area.chain(spots).chain([(last, PROBE_BYTES)]) {
        if rig.read(offset, len, 0)?.chunks(PAGE).any(is_used) {
            return Ok(Some("data"));
        }
    }
    Ok(None)
}

/// Writes zeros as data, because the drive's own zeroing may just have failed its check.
fn blank(rig: &mut Rig) -> Result<String, Defect> {
    let zeros = vec![0; MAX_BUF];
    rig.area().step_by(MAX_BUF).try_for_each(|start| rig.write(start as u64, &zeros))?;
    rig.spots().into_iter().try_for_each(|spot| rig.write(spot, &zeros[..PAGE]))?;
    rig.run(Command::flush())?;
    Ok("all that was written is zeros now".into())
}
