//! Voters that are wiped or restored.
//!
//! Any number may be wiped at any moment. A restore can be found out only by one who has seen the
//! voter hold more, so a backup is used only once every member has seen it overtaken, and only
//! while nobody else has forgotten.

use ballast::cluster::Peer;
use ballast::format::group_record::RecordVersion;

use super::Pair;
use super::mishaps::site;
use crate::drive::Condition;
use crate::machine::Saves;
use crate::network::Keys;

struct Backup {
    version: RecordVersion,
    etcd: Keys,
    state_dirs: Vec<Option<Vec<u8>>>,
}

#[derive(Default)]
pub struct Forgetting {
    /// One from each calm at which there was a new version, the latest last.
    backups: Vec<Backup>,
    /// Since the last calm.
    has_wiped: bool,
    has_restored: bool,
    /// In the whole run.
    pub has_happened: bool,
}

impl Pair {
    /// The cluster is calm, and every voter has been taught.
    pub(super) fn back_up(&mut self) {
        let (version, forgetting) = (&self.oracle.newest, &mut self.forgetting);
        (forgetting.has_wiped, forgetting.has_restored) = (false, false);
        if forgetting.backups.last().is_none_or(|last| last.version < *version) {
            let state_dirs =
                self.worlds.iter().map(|it| it.state_dir.lock().unwrap().records.clone());
            forgetting.backups.push(Backup {
                version: version.clone(),
                etcd: self.socket.wires().etcds[0].keys.borrow().clone(),
                state_dirs: state_dirs.collect(),
            });
        }
    }

    pub(super) fn doubt(&mut self, voter: Peer) {
        self.forgetting.has_happened = true;
        self.oracle.untaught.insert(voter);
    }

    /// Gives the backup to restore, or `None` to wipe.
    fn choose_backup(&mut self, may_restore: bool) -> Option<&Backup> {
        let forgetting = &mut self.forgetting;
        let overtaken = forgetting.backups.len().saturating_sub(1);
        if !may_restore || forgetting.has_wiped || overtaken == 0 || self.rng.bool() {
            forgetting.has_wiped = true;
            return None;
        }
        forgetting.has_restored = true;
        Some(&forgetting.backups[self.rng.usize(..overtaken)])
    }

    pub(super) fn make_witness_forget(&mut self) {
        if !self.forgetting.has_restored {
            let keys = self.choose_backup(true).map(|backup| backup.etcd.clone());
            self.note(if keys.is_some() { "etcd is restored" } else { "etcd is wiped" });
            self.socket.wires().etcds[0].keys.replace(keys.unwrap_or_default());
            self.doubt(Peer::Witness);
        }
    }

    pub(super) fn make_member_forget(&mut self, member: usize) {
        if self.forgetting.has_restored {
            return;
        }
        self.end(member, false);
        // Without a witness, only a node's own drives can show that it has held a later term.
        let may_restore = self.plan.is_symmetric() || self.plan.sites.contains(&member);
        let backup = self.choose_backup(may_restore);
        let records = backup.and_then(|backup| backup.state_dirs[member].clone());
        let is_restore = records.is_some();
        self.worlds[member].note(if is_restore { "is restored" } else { "is wiped" });
        self.worlds[member].state_dir.lock().unwrap().records = records;
        self.doubt(site(member));
        if is_restore {
            self.start_with_its_drives(member);
        } else if self.rng.bool() {
            self.boot(member);
        }
    }

    /// Runs until the member has read its mailboxes, and saved what they showed.
    fn start_with_its_drives(&mut self, member: usize) {
        for plex in 0..2 {
            if self.plan.sites[plex] == member {
                self.set_plex(plex, Condition::Good);
            }
        }
        self.set_saves(member, Saves::Succeed);
        self.boot(member);
        self.run_to(self.now + self.plan.timeout / 4);
    }
}
