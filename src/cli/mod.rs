//! The `ballast` command.

mod args;
mod common;
mod control;
mod demo;
mod drive_test;
mod manage;
mod offline;
mod output;
mod serve;
mod show;
mod socket;
mod top;

use std::process::ExitCode;
use std::time::Duration;

use anstream::eprintln;
use clap::{CommandFactory, Parser};
use serde_json::json;

use crate::api::{Call, CallError, Event};
use args::{Cli, Command, DriveCommand};
use common::Common;
use output::{failed, print};

const UNHEALTHY: u8 = 7;

pub fn main() -> ExitCode {
    let words = ballast_bench::with_two_dashes(Cli::command(), std::env::args_os().collect());
    let Cli { command, common } = Cli::parse_from(words);
    // A load or a test that fails has already printed its report.
    let reports_itself =
        matches!(command, Command::Bench(_) | Command::Drive(DriveCommand::Test(_)));
    run(command, &common).unwrap_or_else(|error| {
        if common.json && !reports_itself {
            let _ = print([json!({ "error": error }).to_string()]);
        }
        let lines: Vec<_> = error.message.lines().map(show::printable).collect();
        eprintln!("ballast: {}", lines.join("\n"));
        error.kind.code().into()
    })
}

fn run(command: Command, common: &Common) -> Result<ExitCode, CallError> {
    match command {
        Command::Serve(args) => serve::run(&args, common),
        Command::Status { check } => {
            let status = common.client()?.status()?;
            common.print(&status, || show::report(&status))?;
            return Ok(if check && !show::is_healthy(&status) { UNHEALTHY } else { 0 }.into());
        }
        Command::Events { follow } => events(follow, common),
        Command::Top(args) => top::run(&args, common),
        Command::Volume(command) => manage::volume(command, common),
        Command::Drive(command) => manage::drive(command, common),
        Command::Cluster(command) => manage::cluster(command, common),
        Command::Domain(command) => manage::domain(command, common),
        Command::Setup(args) => offline::setup(&args, common),
        Command::Policy(command) => manage::policy(command, common),
        Command::Scrub { volume: Some(volume), stop, .. } => {
            manage::change(Call::Scrub { volume, stop }, common)
        }
        Command::Scrub { volume: None, stop, .. } => {
            manage::change(Call::ScrubAll { stop }, common)
        }
        Command::Fault { drive, fault } => manage::fault(drive, &fault, common),
        Command::Inspect { drives } => offline::inspect(&drives, common),
        Command::Check => offline::check(common),
        Command::Bench(args) => offline::bench(*args),
        Command::Demo(args) => demo::run(&args, common),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ballast", &mut script);
            print([String::from_utf8_lossy(&script).into_owned()])
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .map_err(failed(format!("cannot write to {}", folder.display()))),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// With `--json`, one object a line.
fn events(follow: bool, common: &Common) -> Result<(), CallError> {
    let (client, mut after) = (common.client()?, 0);
    loop {
        let events: Vec<Event> = client.call(&Call::Events { after })?;
        let line = |event| if common.json { json!(event).to_string() } else { show::event(event) };
        print(events.iter().map(line))?;
        if !follow {
            return Ok(());
        }
        after = events.last().map_or(after, |event| event.sequence);
        std::thread::sleep(Duration::from_millis(200));
    }
}
