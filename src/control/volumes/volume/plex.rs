//! Removing a plex. It is withdrawn as a replacement is, so a crash leaves it whole or gone.

use super::replacement::withdraw;
use super::shared::Volume;
use super::state::State;
use crate::api::{CallError, ErrorKind};
use crate::control::base::refuse;
use crate::layout::MemberSet;

fn members_of(state: &State, plex: usize) -> MemberSet {
    state.record.description.select(|member| usize::from(member.plex) == plex)
}

/// Members on failed drives do not count, as they are about to go too.
fn margin_without(state: &State, leaving: MemberSet) -> Option<u32> {
    state.margin(state.writers & state.readers[1] & !leaving)
}

fn indispensable<T>(volume: &Volume, plex: usize) -> Result<T, CallError> {
    refuse(format!(
        "volume {} cannot do without plex {plex}; add a plex, or let its resync end",
        volume.display_name()
    ))
}

/// The names of the plex's drives, and the volume's margin without it.
pub fn plan_plex_removal(volume: &Volume, plex: usize) -> Result<(String, u32), CallError> {
    volume.online()?;
    let leaving = members_of(&volume.state(), plex);
    if leaving.is_empty() {
        return Err(ErrorKind::NotFound.because(format!(
            "volume {} has no plex {plex}; `ballast status` shows the plexes",
            volume.display_name()
        )));
    }
    let margin = margin_without(&volume.state(), leaving);
    margin.map_or_else(|| indispensable(volume, plex), |it| Ok((volume.drive_names(leaving), it)))
}

/// The caller holds the lock on changes, and frees the areas afterwards.
pub async fn remove_plex(volume: &Volume, plex: usize) -> Result<(), CallError> {
    volume.online()?;
    let if_dispensable = |state: &State| {
        let leaving = members_of(state, plex);
        margin_without(state, leaving).map(|_| leaving)
    };
    // Its members must not rejoin between being dropped and being removed.
    let held = members_of(&volume.state(), plex) & !volume.state().held_out;
    volume.state_mut().held_out |= held;
    if withdraw(volume, if_dispensable).await? {
        return Ok(());
    }
    volume.state_mut().held_out &= !held;
    indispensable(volume, plex)
}
