//! All that differs between a config file and the running state, and what of it has been applied.

use std::collections::BTreeMap;

use super::applied::Applied;
use super::facts::{self, Facts, POLICY, differing, drive_subject, volume_subject};
use super::running::Running;
use super::step::Step;
use super::{drives, settings, volumes};
use crate::config::Config;

/// The steps are in the order in which a reload takes them.
pub fn plan(file: &Config, running: &Running) -> Vec<Step> {
    let mut steps = Vec::new();
    settings::compare(file, running, &mut steps);
    drives::compare(file, running, &mut steps);
    volumes::compare(file, running, &mut steps);
    steps
}

/// What has been applied, after a start with `file` or after its reload. It is the file, but for
/// the keys at which the running state differs: those keep their earlier values.
pub fn settle(file: &Config, running: &Running, is_reload: bool) -> Applied {
    let (before, mut after) = (&running.applied, BTreeMap::new());
    let settled = |subject: &str, mut facts: Facts, disagreements: Vec<String>| {
        for key in disagreements.into_iter().filter(|_| !before.is_empty()) {
            match before.0.get(subject).and_then(|facts| facts.get(&key)) {
                Some(earlier) => facts.insert(key, earlier.clone()),
                None => facts.remove(&key),
            };
        }
        facts
    };
    let keys = |ours: &Facts, theirs: &Facts| -> Vec<String> {
        differing(ours, theirs).into_iter().map(Into::into).collect()
    };

    let policy = file.policy().settings();
    let disagreements = keys(&policy, &running.policy.settings());
    after.insert(POLICY.into(), settled(POLICY, policy, disagreements));
    for listed in &file.drives {
        let (subject, theirs) = (drive_subject(&listed.name), facts::of_drive(listed));
        let ours = running.drive(&listed.name).map(|drive| facts::of_drive(&drive.spec));
        let disagreements = keys(&theirs, &ours.unwrap_or_default());
        after.insert(subject.clone(), settled(&subject, theirs, disagreements));
    }
    for listed in &file.volumes {
        if let Some(former) = running.former_name(listed, file).map(volume_subject) {
            after.insert(former.clone(), before.0[&former].clone());
            continue;
        }
        let (earlier, theirs) =
            (before.subject_of(listed, &file.volumes), facts::of_volume(listed));
        let edits = || before.0.get(&earlier).map(|it| keys(&theirs, it)).unwrap_or_default();
        let disagreements = match running.volume(&listed.name).map(|volume| &volume.spec) {
            Some(Some(spec)) => volumes::disagreements(listed, spec),
            Some(None) => edits(),
            // The other node applies an edit at its own reload, and a command may undo it there.
            None if running.is_elsewhere(listed, file) && !is_reload => edits(),
            None => Vec::new(),
        };
        after.insert(volume_subject(&listed.name), settled(&earlier, theirs, disagreements));
    }
    Applied(after)
}
