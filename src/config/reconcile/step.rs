//! One difference, and what a reload does about it.

use super::facts::{Facts, shown};
use crate::api::{Call, ConfigDifference, DriveSpec, Remedy};

pub struct Step {
    pub difference: ConfigDifference,
    pub action: Option<Action>,
    /// What to say in the place of the reason, once the action has been taken.
    pub outcome: String,
}

pub enum Action {
    /// The settings and the policy are taken from the file as a whole.
    TakeSettings,
    AddDrive(DriveSpec),
    SetDomains(DriveSpec),
    SetSpare(DriveSpec),
    CreateVolume(String),
    Call(Call),
}

/// A difference for which the remedy has yet to be chosen.
pub(super) struct Finding<'a> {
    subject: &'a str,
    key: &'a str,
    reason: String,
    outcome: String,
}

impl<'a> Finding<'a> {
    pub fn new(subject: &'a str, key: &'a str, reason: impl Into<String>) -> Self {
        Self { subject, key, reason: reason.into(), outcome: "it now exists".into() }
    }

    pub fn between(subject: &'a str, key: &'a str, file: &Facts, running: &Facts) -> Self {
        let (reason, outcome) = match (shown(file.get(key)), shown(running.get(key))) {
            (file, running) if file == running => {
                (format!("{key} has another key in the file"), format!("{key} has its new key"))
            }
            (file, running) => (
                format!("{key} is {file} in the file, and {running} in force"),
                format!("{key} is now {file}, and was {running}"),
            ),
        };
        Self { subject, key, reason, outcome }
    }

    pub fn reload(self, action: Action) -> Step {
        Step { action: Some(action), ..self.step(Remedy::Reload, "run `ballast reload`") }
    }

    pub fn restart(self) -> Step {
        self.step(Remedy::Restart, "restart the appliance")
    }

    pub fn manual(self, next_step: impl Into<String>) -> Step {
        self.step(Remedy::Manual, next_step)
    }

    /// For a value that the file has had since before a command changed it.
    pub fn overruled(self, command: &str) -> Step {
        self.manual(format!(
            "no reload undoes a command, so make the file match, or run `ballast {command}`"
        ))
    }

    pub fn step(self, remedy: Remedy, next_step: impl Into<String>) -> Step {
        let (subject, key, next_step) = (self.subject.into(), self.key.into(), next_step.into());
        let difference = ConfigDifference { subject, key, reason: self.reason, remedy, next_step };
        Step { difference, action: None, outcome: self.outcome }
    }
}

/// For a drive or a volume that only the running state has.
pub(super) fn unlisted(subject: &str) -> Step {
    Finding::new(subject, "", "not in the file")
        .manual("none is needed; `ballast config show` prints a file that has everything")
}
