//! Scrub: having the pollers compare the members of every region that has been written.

use super::jobs;
use super::shared::{Offline, Volume};
use super::state::{Scrub, State};
use crate::health::DriveState;
use crate::layout::{MemberSet, RegionState};
use crate::raid::channel::JobKind;
use crate::raid::scrub_len;
use crate::units::Size;

/// No member is stalled, about to rejoin or catching up.
fn can_scrub(volume: &Volume, state: &State) -> bool {
    let expected = state.record.description.select(|member| {
        let port = volume.drives.port_of(volume.uuid, member);
        let drive = port.map(|port| volume.drives.state(port.drive.into()));
        matches!(drive, Some(DriveState::Up | DriveState::Stalled))
    });
    expected.is_subset(state.readers[0] & state.writers) && !volume.is_rebuilding()
}

pub async fn run(volume: &Volume) -> Result<(), Offline> {
    let totals = || {
        volume.counters.iter().fold((0, 0), |sum, poller| {
            (sum.0 + poller.repaired_bytes.get(), sum.1 + poller.mismatches.get())
        })
    };
    loop {
        volume.until(|state| state.scrub.running).await?;
        let (geometry, started, (repaired, mismatches)) =
            (volume.description().geometry, volume.state().scrub.started, totals());
        let cancelled = |state: &State| !state.scrub.running || state.scrub.started != started;
        let regions = volume.state().record.map.find(RegionState::WRITTEN);
        let mut skipped = MemberSet::EMPTY;
        'regions: for region in regions {
            // Pollers leave out a member that stalls, so its region is checked again.
            let mut checked_at = None;
            while checked_at != Some(volume.state().reader_changes) {
                volume.until(|state| can_scrub(volume, state) || cancelled(state)).await?;
                if cancelled(&volume.state()) {
                    break 'regions;
                }
                let all = volume.description().all();
                checked_at = Some(volume.state().reader_changes);
                skipped |= all & !volume.state().readers[0];
                let step = scrub_len(&geometry, all);
                jobs::run_jobs(volume, jobs::bands(geometry.span(region), step), JobKind::Scrub)
                    .await?;
            }
            let scrub = &mut volume.state_mut().scrub;
            scrub.regions_done += 1;
            (scrub.repaired_bytes, scrub.mismatches) =
                (totals().0 - repaired, totals().1 - mismatches);
        }
        volume.checkpoint().await?;
        if !cancelled(&volume.state()) {
            volume.set_scrubbing(false);
            let Scrub { repaired_bytes, mismatches, .. } = volume.state().scrub;
            let mut what = format!(
                "repaired {:#}, and left {mismatches} blocks whose members disagree with no sign \
                 of which is right",
                Size(repaired_bytes)
            );
            if !skipped.is_empty() {
                what += &format!("; {} members were absent and not checked", skipped.len());
            }
            if mismatches == 0 && skipped.is_empty() {
                volume.cx.info("scrub-finished", &volume.display_name(), what)
            } else {
                volume.cx.warn("scrub-finished", &volume.display_name(), what)
            }
        }
    }
}
