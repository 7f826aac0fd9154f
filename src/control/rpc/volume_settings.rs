//! `volume set`: the settings that can be changed while a volume is served.

use super::owners::Rpc;
use crate::api::ErrorKind;
use crate::control::base::Answer;
use crate::control::volumes::{Volume, set_scrub_every};
use crate::units::Interval;

/// Each has an arm in [`Rpc::set`].
const KEYS: &[&str] = &["scrub_every"];

impl Rpc {
    /// Each arm gives the value as it was understood. One that puts anything at risk passes
    /// `_confirmed` to `ask` before it changes the volume.
    pub(super) async fn set(&self, name: &str, key: &str, value: &str, _confirmed: bool) -> Answer {
        let (volume, key) = (self.volumes.named(name)?, key.replace('-', "_"));
        let value = match key.as_str() {
            "scrub_every" => scrub_every(&volume, value).await?,
            _ => {
                return Err(ErrorKind::Invalid.because(format!(
                    "{key:?} cannot be set on a volume; the keys are: {}",
                    KEYS.join(", ")
                )));
            }
        };
        let what = format!("{key} is now {value}");
        self.cx.info("volume-changed", name, what.clone());
        Ok(format!("{name}: {what}"))
    }
}

async fn scrub_every(volume: &Volume, value: &str) -> Answer {
    let every = value
        .parse::<Interval>()
        .map_err(|why| ErrorKind::Invalid.because(format!("scrub_every: {why}")))?;
    volume.online()?;
    set_scrub_every(volume, every).await?;
    Ok(every.to_string())
}
