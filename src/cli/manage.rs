//! The commands that list and change things in a running appliance.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anstream::{eprint, eprintln};
use serde_json::Value;

use super::args::{
    ClusterCommand, CreateArgs, DomainCommand, DriveCommand, FaultArgs, PolicyCommand,
    VolumeCommand, Who,
};
use super::common::Common;
use super::drive_test;
use super::output::current_dir;
use super::show::{self, Cell, Table, printable};
use crate::api::{
    Call, CallError, Differences, DriveSpec, ErrorKind, Fault, HostSpec, Secret, VolumeSpec,
};
use crate::time::SECOND;
use crate::units::Size;

pub fn volume(command: VolumeCommand, common: &Common) -> Result<(), CallError> {
    let confirm = false;
    let call = match command {
        VolumeCommand::List => {
            let volumes = common.client()?.status()?.volumes;
            return common.print(&volumes, || show::volume_table(&volumes).lines());
        }
        VolumeCommand::Create(args) => Call::VolumeCreate(volume_spec(args)?),
        VolumeCommand::Grow { volume, size } => Call::VolumeGrow { volume, size },
        VolumeCommand::Set { volume, key, value } => {
            Call::VolumeSet { volume, key, value, confirm }
        }
        VolumeCommand::Delete { volume } => Call::VolumeDelete { volume, confirm },
        VolumeCommand::Export { volume } => Call::VolumeExport { volume, exported: true, confirm },
        VolumeCommand::Unexport { volume } => {
            Call::VolumeExport { volume, exported: false, confirm }
        }
        VolumeCommand::Allow {
            volume,
            who,
            secret_file,
            controller_secret_file,
            remove_secrets,
        } => match who.nqn {
            None => Call::VolumeAllowAny { volume, allowed: true },
            Some(nqn) => {
                let secret = secret_file.as_deref().map(read_secret).transpose()?;
                let controller = controller_secret_file.as_deref().map(read_secret).transpose()?;
                let host = HostSpec { nqn, secret, controller_secret: controller };
                host.check()?;
                if host.secret.is_none() && !remove_secrets {
                    check_keeps_keys(&volume, &host.nqn, common)?;
                }
                Call::VolumeAllow { volume, host, remove_secrets }
            }
        },
        VolumeCommand::Deny { volume, who: Who { nqn, .. } } => match nqn {
            None => Call::VolumeAllowAny { volume, allowed: false },
            Some(nqn) => Call::VolumeDeny { volume, nqn },
        },
        VolumeCommand::ForceOnline { volume } => Call::VolumeForceOnline { volume, confirm },
        VolumeCommand::Split { volume, new_name, plex } => {
            Call::VolumeSplit { volume, plex, new_name, confirm }
        }
        VolumeCommand::Diff { volume, other } => return diff(&volume, &other, common),
        VolumeCommand::Resync { volume } => Call::VolumeResync { volume, confirm },
        VolumeCommand::AddPlex { volume, drives } => Call::VolumeAddPlex { volume, drives },
    };
    change(call, common)
}

/// The first release drops the keys of a host that is listed again, and does not say who has any.
/// It may still be running after an upgrade.
fn check_keeps_keys(volume: &str, nqn: &String, common: &Common) -> Result<(), CallError> {
    let volumes = common.client()?.status()?.volumes;
    let mut named = volumes.iter().filter(|found| found.name == volume);
    if named.any(|found| found.hosts.contains(nqn) && !found.host_keys.contains_key(nqn)) {
        return Err(ErrorKind::Refused.because(format!(
            "{nqn} is listed already, and the release that is running would remove its key; to \
             remove it, deny the host first"
        )));
    }
    Ok(())
}

fn diff(volume: &str, other: &str, common: &Common) -> Result<(), CallError> {
    let (client, mut all, mut next) = (common.client()?, Differences::default(), Some(0));
    while let Some(offset) = next {
        let part: Differences = client.call(&Call::VolumeDiff {
            volume: volume.into(),
            other: other.into(),
            offset,
        })?;
        part.ranges.into_iter().for_each(|range| all.add(range));
        next = part.next;
    }
    common.print(&all.ranges, || {
        let mut table = Table::new("OFFSET LENGTH");
        all.ranges.iter().for_each(|range| {
            table.row(&range.start.to_string(), Cell::plain(range.len.to_string()), [])
        });
        match all.ranges.iter().map(|range| range.len).sum() {
            0 => vec!["they hold the same data".into()],
            total => [table.lines(), vec![format!("{:#} differ", Size(total))]].concat(),
        }
    })
}

fn volume_spec(args: CreateArgs) -> Result<VolumeSpec, CallError> {
    let defaults = VolumeSpec::new(&args.name, args.size, args.layout, args.drives);
    let host = |nqn| HostSpec { nqn, secret: None, controller_secret: None };
    let spec = VolumeSpec {
        copies: args.copies,
        block_size: args.block_size.unwrap_or(defaults.block_size),
        chunk: args.chunk.unwrap_or(defaults.chunk),
        consistency: args.consistency,
        checksums: args.checksums,
        scrub_every: args.scrub_every,
        hosts: args.hosts.into_iter().map(host).collect(),
        allow_any_host: args.allow_any_host,
        ..defaults
    };
    spec.check()?;
    Ok(spec)
}

/// Secrets come in files because every user can read a process's arguments.
fn read_secret(path: &Path) -> Result<Secret, CallError> {
    let invalid = |why: String| ErrorKind::Invalid.because(why);
    if path.to_string_lossy().starts_with("DHHC-") {
        return Err(invalid("give the path of a file that holds the key, not the key".into()));
    }
    let mut text = String::new();
    let path = if path == "-" { Path::new("/dev/stdin") } else { path };
    File::open(path)
        .and_then(|file| file.take(4096).read_to_string(&mut text))
        .map_err(|error| error.to_string())
        .and_then(|_| Secret::try_from(text).map_err(|error| error.to_string()))
        .map_err(|why| invalid(format!("{}: {why}", path.display())))
}

pub fn drive(command: DriveCommand, common: &Common) -> Result<(), CallError> {
    let confirm = false;
    let call = match command {
        DriveCommand::List => {
            let drives = common.client()?.status()?.drives;
            return common.print(&drives, || show::drive_table(&drives).lines());
        }
        DriveCommand::Add { name, uri, size, domains, spare, preset, quirks } => {
            let uri = uri.resolved(&current_dir()?);
            let spec = DriveSpec {
                name,
                uri,
                size,
                sparse: false,
                domains,
                spare,
                preset,
                quirks,
                site: None,
                owner: None,
            };
            spec.check()?;
            Call::DriveAdd(spec)
        }
        DriveCommand::Test(args) => return drive_test::run(args, common),
        DriveCommand::Fail { drive, soft } => Call::DriveFail { drive, soft, confirm },
        DriveCommand::Stall { drive } => Call::DriveStall { drive },
        DriveCommand::Online { drive } => Call::DriveOnline { drive },
        DriveCommand::Clear { drive } => Call::DriveClear { drive },
        DriveCommand::Set { drive, value, .. } => Call::DriveSetSpare { drive, spare: value },
        DriveCommand::Replace { drive, cancel: true, .. } => Call::DriveReplaceCancel { drive },
        DriveCommand::Replace { drive, with, .. } => Call::DriveReplace { drive, with },
        DriveCommand::Remove { drive } => Call::DriveRemove { drive },
        DriveCommand::Wipe { drive } => Call::DriveWipe { drive, confirm },
    };
    change(call, common)
}

pub fn cluster(command: ClusterCommand, common: &Common) -> Result<(), CallError> {
    let call = match command {
        ClusterCommand::Takeover { force, keep_identity, accept_stale } => {
            Call::ClusterTakeover { force, keep_identity, accept_stale, confirm: false }
        }
        ClusterCommand::Giveback => Call::ClusterGiveback {},
    };
    change(call, common)
}

pub fn domain(command: DomainCommand, common: &Common) -> Result<(), CallError> {
    let DomainCommand::Maintain { domain, duration, force } = command;
    change(Call::DomainMaintain { domain, duration, confirm: false, force }, common)
}

pub fn policy(command: PolicyCommand, common: &Common) -> Result<(), CallError> {
    match command {
        PolicyCommand::Set { key, value } => change(Call::PolicySet { key, value }, common),
        PolicyCommand::List => {
            let policy = common.client()?.status()?.policy;
            let mut table = Table::new("KEY VALUE");
            policy.iter().for_each(|(key, value)| table.row(key, Cell::plain(value), []));
            common.print(&policy, || table.lines())
        }
    }
}

pub fn fault(drive: String, args: &FaultArgs, common: &Common) -> Result<(), CallError> {
    let choices = [
        args.delay.map(|span| Fault::Delay { nanos: span.0 }),
        args.pause.map(|span| Fault::Pause { nanos: span.0, period: SECOND.0 }),
        args.rate.map(|size| Fault::Rate { bytes_per_second: size.0 }),
        args.hang.then_some(Fault::Hang),
        args.errors.then_some(Fault::Errors),
        args.unplug.then_some(Fault::Unplug),
        args.corrupt.map(|fraction| Fault::Corrupt { fraction }),
        args.lose_writes.map(|fraction| Fault::LoseWrites { fraction }),
        args.misdirect.map(|fraction| Fault::Misdirect { fraction }),
    ];
    change(Call::Fault { drive, fault: choices.into_iter().flatten().next() }, common)
}

/// Makes the call, and if the appliance sees a risk, puts that to the operator.
pub fn change(call: Call, common: &Common) -> Result<(), CallError> {
    let client = common.client()?;
    let call = if common.yes { call.confirmed() } else { call };
    let answer: Value = match client.call(&call) {
        Err(risk) if risk.kind == ErrorKind::NeedsConfirmation => {
            ask(&risk.message)?;
            client.call(&call.confirmed())?
        }
        answer => answer?,
    };
    let message = answer["message"].as_str().unwrap_or_default();
    common.print(&answer, || message.lines().map(printable).collect())
}

fn ask(risk: &str) -> Result<(), CallError> {
    let unconfirmed = |why: String| Err(ErrorKind::NeedsConfirmation.because(why));
    if !io::stdin().is_terminal() {
        return unconfirmed(format!("{risk}\nNothing was changed. To go ahead, add --yes."));
    }
    risk.lines().for_each(|line| eprintln!("{}", printable(line)));
    eprint!("Go ahead? [y/N] ");
    let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => unconfirmed("nothing was changed".into()),
    }
}
