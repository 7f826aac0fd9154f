//! An appliance on paper.

use ballast::rebuild::{
    DriveFacts, MemberFacts, Placer, RebuildPolicy, Topology, Verdict, VolumeFacts, Waits,
};
use ballast::time::{Span, WallTime};

pub const GIB: u64 = 1 << 30;

#[derive(Default)]
pub struct Site {
    pub policy: RebuildPolicy,
    pub topology: Topology,
    pub waits: Waits,
}

impl Site {
    /// Groups of drives, numbered in order, each group with its domains between spaces.
    pub fn new(groups: &[(usize, &str)]) -> Self {
        let each = groups.iter().flat_map(|&(count, domains)| vec![domains; count]);
        let drive = |(index, domains): (usize, &str)| DriveFacts {
            name: format!("d{index}"),
            domains: domains.split_whitespace().map(String::from).collect(),
            free: GIB,
            ..Default::default()
        };
        let drives = each.enumerate().map(drive).collect();
        Self { topology: Topology { drives, volumes: Vec::new() }, ..Default::default() }
    }

    pub fn with_policy(self, text: &str) -> Self {
        Self { policy: toml::from_str(text).unwrap(), ..self }
    }

    /// Adds the next of v0, v1 and so on. Drives are listed plex by plex.
    pub fn with_volume(mut self, (k, m): (usize, usize), drives: &[usize]) -> Self {
        let mut columns = vec![Vec::new(); k + m];
        for (slot, &drive) in drives.iter().enumerate() {
            columns[slot % (k + m)].push(MemberFacts { drive, current: true });
        }
        let name = format!("v{}", self.topology.volumes.len());
        self.topology.volumes.push(VolumeFacts { name, k, columns, backlog: 0 });
        self
    }

    /// These drives, and no others, are missing.
    pub fn missing(&mut self, drives: impl IntoIterator<Item = usize>) -> &mut Self {
        self.topology.drives.iter_mut().for_each(|drive| drive.missing = false);
        drives.into_iter().for_each(|drive| self.topology.drives[drive].missing = true);
        self
    }

    /// Runs a cycle, after a restart: only what was stored is carried over.
    /// `now` is counted from the wall clock's zero.
    pub fn judge(&mut self, now: Span) -> Vec<Verdict> {
        self.waits = serde_json::from_str(&serde_json::to_string(&self.waits).unwrap()).unwrap();
        self.waits.judge(&self.policy, &mut self.topology, WallTime::ZERO + now)
    }

    pub fn verdict(&mut self, drive: usize, now: Span) -> Verdict {
        self.judge(now).into_iter().find(|verdict| verdict.drive == drive).unwrap()
    }

    pub fn placer(&self) -> Placer<'_> {
        Placer::new(&self.policy, &self.topology.drives)
    }
}

#[track_caller]
pub fn assert_says(text: &impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}
