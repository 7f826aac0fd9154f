//! What a volume tells the pollers, and what it hears from them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::shared::{Offline, Volume};
use super::state::State;
use crate::control::drives::note_checksum_errors;
use crate::layout::{Epoch, MemberIndex, MemberSet, Page, Piece, UNIT};
use crate::raid::channel::{Job, JobKind, JobResult, Order, Origin, Report, Update};
use crate::raid::ports::PortId;
use crate::raid::{MemberView, View};
use crate::time::SECOND;

const MOST_DAMAGED: usize = 1024;

impl Volume {
    /// Sends the pollers a view of the present state, and gives its number.
    pub fn publish(&self) -> u64 {
        let number = self.view_number.get() + 1;
        self.view_number.set(number);
        let readers = self.readers();
        let mut state = self.state_mut();
        state.reader_changes += u64::from(state.readers != readers);
        state.readers = readers;
        let description = &state.record.description;
        assert!(state.writers.is_subset(description.current()), "a writer is not current");
        let member_view = |slot: MemberIndex| match &description.members[slot] {
            Some(member) => MemberView {
                port: state.open_members[slot].port,
                column: member.column.into(),
                journal: description.journal_offset(slot),
                data: member.data.clone(),
                sums: member.sums.clone(),
            },
            None => MemberView::default(),
        };
        let view = Arc::new(View {
            number,
            revision: state.revision,
            online: state.online,
            read_only: description.is_read_only(),
            geometry: description.geometry,
            size: state.size,
            pollers: self.cx.pollers.count().min(description.max_pollers()),
            journal_bytes: description.journal_bytes(),
            journal_salt: description.journal_salt,
            members: MemberIndex::first(description.members.len()).map(member_view).collect(),
            columns: description.columns(),
            all: description.all() | state.removed,
            writers: state.writers,
            settled: state.settled,
            readers,
            worth_copying: self.worth_copying(&state),
            distant: state.opened(|open_member| self.drives.slot(open_member.port).is_remote()),
            shared: self.cx.config.cluster.is_some(),
            confirmers: self.confirmers(&state),
            regions: state.regions.clone(),
            lost: state.lost.clone(),
            sums: state.active_sums().map(|sums| sums.shared.clone()),
            lacking_sums: description.lacking_sums(),
            tearable: self.tearable(&state),
            holds_writes: state.holds_writes,
        });
        self.cx.pollers.broadcast(|poller| Order::View {
            volume: self.handle,
            view: view.clone(),
            counters: self.counters[poller].clone(),
        });
        number
    }

    /// The members whose drives' sectors are smaller than a unit.
    pub(super) fn tearable(&self, state: &State) -> MemberSet {
        state.opened(|open_member| {
            let drive = self.drives.slot(open_member.port);
            drive.info().as_ref().is_none_or(|info| info.sector < UNIT)
        })
    }

    /// One writer at each other site, healthy if there is such a one.
    fn confirmers(&self, state: &State) -> MemberSet {
        let mut by_site = BTreeMap::new();
        for slot in (state.writers & state.readers[0]).iter().chain(state.writers.iter()) {
            let drive = self.drives.slot(state.open_members[slot].port);
            if drive.imported {
                by_site.entry(drive.spec.site.clone()).or_insert(slot);
            }
        }
        by_site.into_values().collect()
    }

    /// A reconstruction takes k reads, so a soft-failed member is worth one that is k times slower.
    fn worth_copying(&self, state: &State) -> MemberSet {
        let [healthy, stalled, reachable] = state.readers;
        let latency = |slot: MemberIndex| {
            self.drives.report(state.open_members[slot].port.drive.into()).gate.read_latency.p99_us
        };
        let k = u64::from(state.record.description.geometry.k);
        let is_cheap = |slot: MemberIndex| {
            k > 1 && Some(latency(slot)) <= healthy.iter().map(|peer| k * latency(peer)).max()
        };
        (reachable & !stalled).filter(is_cheap)
    }

    /// Tells the pollers what hosts keep while rebuild goes ahead of them, if it does.
    pub fn set_host_percent(&self, percent: Option<u8>) {
        self.counters.iter().for_each(|poller| poller.set_host_percent(percent));
    }

    /// Has the poller that owns `piece` run a job on it.
    pub(super) async fn run_job(&self, kind: JobKind, piece: Piece) -> JobResult {
        let (geometry, ticket) = (self.description().geometry, self.cx.ticket());
        let pollers = self.cx.pollers.count().min(self.description().max_pollers());
        let poller = geometry.owner(piece.band.at, pollers);
        let job =
            Job { volume: self.handle, kind, piece, buf: None, origin: Origin::Control { ticket } };
        self.cx.pollers.run_job(&self.cx.runtime, poller, ticket, Order::Job(job)).await
    }

    /// Publishes a view, and waits until every poller has taken it.
    pub(super) async fn publish_to_all(&self) -> Result<(), Offline> {
        let number = self.publish();
        self.until(|_| self.confirmed.iter().all(|poller| poller.view.get() >= number)).await
    }

    pub(super) fn next_epoch(&self) -> Epoch {
        let epoch = self.epoch.get().next();
        self.epoch.set(epoch);
        self.cx.pollers.broadcast(|_| Order::Checkpoint { volume: self.handle, epoch });
        epoch
    }

    /// Whether every write from before `epoch` has ended.
    pub(super) fn is_drained(&self, epoch: Epoch) -> bool {
        self.confirmed.iter().all(|poller| poller.epoch.get() >= epoch)
    }

    pub fn hear(&self, poller: usize, report: Report) {
        match report {
            Report::Taken { number } => self.confirmed[poller].view.set(number),
            Report::EpochEnded { epoch } => self.confirmed[poller].epoch.set(epoch),
            report if !self.active.get() || !self.state().online => {
                self.cx.pollers.refuse(poller, &report)
            }
            Report::Dirty => self.state_mut().dirty = true,
            Report::JournalFilling { epoch } => {
                self.state_mut().checkpoint_wanted |= epoch == self.epoch.get()
            }
            Report::Prepare { region } => drop(self.state_mut().requests.prepare.insert(region)),
            Report::Failed { members, number } => self.fail(
                members & self.state().opened(|open_member| open_member.since_view <= number),
            ),
            Report::Wrong { member, number, blocks } => {
                let open_member = self.state().open_members[member];
                if open_member.port != PortId::default() && open_member.since_view <= number {
                    note_checksum_errors(&self.drives, open_member.port, blocks.into());
                }
            }
            Report::Damaged { band, kind } => {
                let damaged = &mut self.state_mut().requests.damaged;
                // What is left out is met again by a later read, or by a scrub.
                if damaged.len() < MOST_DAMAGED {
                    damaged.insert(band.at, (band, kind));
                }
            }
            Report::DamagedLeaf { leaf } => {
                self.state_mut().sums.iter_mut().for_each(|sums| sums.suspect(Page::leaf(leaf)))
            }
            Report::Unverified { piece } => self.report_unverified(piece),
            Report::Lost { .. } => self.state_mut().requests.lost.push((poller, report)),
            Report::Discard { .. } => self.state_mut().requests.discards.push((poller, report)),
        }
    }

    fn report_unverified(&self, piece: Piece) {
        let now = self.cx.runtime.now();
        if self.state().unverified_reported.is_some_and(|last| now - last < SECOND) {
            return;
        }
        self.state_mut().unverified_reported = Some(now);
        let start = self.description().geometry.offset(piece.band.at, piece.first.into()).get();
        let what = format!(
            "a read of bytes {start} to {} has failed, because no drive that is present gives data \
             that matches its checksum; bring missing drives back, or restore that range",
            start + u64::from(piece.band.len)
        );
        self.cx.warn("checksum-failed", &self.display_name(), what);
    }

    pub fn note_update(&self, update: Update) {
        if let Some(state) = &mut *self.state.borrow_mut() {
            state.missed.log(update);
        }
    }

    /// Takes down the drives of members on which a write or a flush has failed.
    pub(super) fn fail(&self, members: MemberSet) {
        for slot in members.iter() {
            let port = self.state().open_members[slot].port;
            self.drives.fail_port(port, "a write, a flush or a read that was needed failed");
        }
    }
}
