//! Making a change: as a dry run, with the operator's consent, and waiting for the work it starts.

use std::io::{self, IsTerminal};

use anstream::{eprint, eprintln};
use serde_json::{Value, json};

use super::common::Common;
use super::output::print;
use super::show::printable;
use super::wait::{Goal, await_goal};
use crate::api::{Call, CallError, ErrorKind};

pub fn change(call: Call, common: &Common) -> Result<(), CallError> {
    change_all(vec![call], common)
}

/// Makes every call even if one fails, so that a mistyped name keeps no other host from being
/// denied. The error then has every answer.
pub fn change_all(calls: Vec<Call>, common: &Common) -> Result<(), CallError> {
    let answers: Vec<_> = calls.into_iter().map(|call| send(call, common)).collect();
    let failure = answers.iter().find_map(|answer| Some(answer.as_ref().err()?.kind));
    let mut lines: Vec<_> =
        answers.into_iter().map(|answer| answer.unwrap_or_else(|why| why.message)).collect();
    if let Some(kind) = failure {
        return Err(kind.because(lines.join("\n")));
    }
    lines.extend(common.dry_run.then(|| "this was a dry run, and nothing was changed".into()));
    report(&lines.join("\n"), common)
}

/// With a `goal`, it ends only when that has been reached.
pub fn change_until(call: Call, goal: Option<Goal>, common: &Common) -> Result<(), CallError> {
    let Some(goal) = goal.filter(|_| !common.dry_run) else { return change(call, common) };
    let client = common.client()?;
    let before = client.status()?;
    let mut messages = vec![send(call, common)?];
    if !common.json {
        report(&messages.remove(0), common)?;
    }
    messages.extend(await_goal(&goal, &before, &client)?);
    report(&messages.join("\n"), common)
}

fn report(message: &str, common: &Common) -> Result<(), CallError> {
    if common.json {
        return common.print(&json!({ "message": message }), Vec::new);
    }
    print(message.lines().map(printable))
}

/// Makes the call, and if the appliance sees a risk, puts that to the operator.
fn send(call: Call, common: &Common) -> Result<String, CallError> {
    let client = common.client()?;
    let call = match call {
        call if common.dry_run => Call::DryRun { call: Box::new(call) },
        call if common.yes => call.confirmed(),
        call => call,
    };
    let answer: Value = match client.call(&call) {
        Err(risk) if risk.kind == ErrorKind::NeedsConfirmation => {
            ask(&risk.message)?;
            client.call(&call.confirmed())?
        }
        answer => answer?,
    };
    Ok(answer["message"].as_str().unwrap_or_default().into())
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
