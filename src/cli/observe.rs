//! The commands that tell what the appliance is like, and what has happened to it.

use std::time::Duration;

use serde_json::json;

use super::common::Common;
use super::output::print;
use super::wait::{Goal, await_goal};
use super::{config, history, show};
use crate::api::{Call, CallError, Change, ErrorKind, Event, Status};

/// Prints the status, and says whether all that it shows is healthy.
pub fn status(volume: Option<String>, wait: bool, common: &Common) -> Result<bool, CallError> {
    let client = common.client()?;
    let fetch = || client.status().and_then(|status| narrowed(status, volume.as_deref()));
    let mut status = fetch()?;
    if wait {
        await_goal(&Goal::Whole(volume.clone()), &status, &client)?;
        status = fetch()?;
    }
    status.config_differences = config::differences(&client);
    if let Some((differences, name)) = status.config_differences.as_mut().zip(volume) {
        differences.retain(|difference| difference.subject == format!("volume {name}"));
    }
    common.print(&status, || show::report(&status))?;
    Ok(show::is_healthy(&status))
}

/// Leaves out the other volumes, and the drives and hosts that only they have.
fn narrowed(mut status: Status, name: Option<&str>) -> Result<Status, CallError> {
    let Some(name) = name else { return Ok(status) };
    status.volumes.retain(|volume| volume.name == name);
    let Some(volume) = status.volumes.first() else {
        let why = format!("there is no volume {name:?} here; `ballast volume list` shows them");
        return Err(ErrorKind::NotFound.because(why));
    };
    status.drives.retain(|drive| volume.members.iter().any(|member| member.drive == drive.name));
    status.target.hosts.retain(|host| host.volume == name);
    Ok(status)
}

/// With `--json`, one object a line.
pub fn events(follow: bool, common: &Common) -> Result<(), CallError> {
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

/// While the appliance is stopped, it comes from the file. With `--json`, one object a line.
pub fn history(common: &Common) -> Result<(), CallError> {
    let client = common.client()?;
    let changes: Vec<Change> = match client.call(&Call::History {}) {
        Err(error) if error.kind == ErrorKind::Unavailable => {
            history::read(client.state_dir()).or(Err(error))?
        }
        answer => answer?,
    };
    let line = |change| if common.json { json!(change).to_string() } else { show::change(change) };
    print(changes.iter().map(line))
}
