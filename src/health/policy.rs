//! The config file's `[health]` table. docs/slow-drives.md explains each setting.

use serde::{Deserialize, Serialize};

use crate::api::{Preset, percentage};
use crate::time::{HOUR, MICROSECOND, MINUTE, Span};

/// When a write may skip a stalled member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WriteAround {
    /// While the new data could still survive one more loss, and otherwise after `write_wait`.
    IfRedundant,
    Always,
    Never,
}

/// Which set of back-off tables is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Utilization {
    Normal,
    /// Backs off further and returns more slowly, for drives that have other users.
    Defer,
}

/// Each message begins with the dotted key, by which the config file's line is found.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum BadHealthSetting {
    #[error("health.{key} is {span}; give a time above 0, up to 1h")]
    Time { key: &'static str, span: Span },
    #[error("health.{key} has {value}; give a number from {low} to {high}")]
    Number { key: &'static str, value: f64, low: u32, high: u32 },
    #[error("health.{key} is {table:?}; no severity may back off less than the one before it")]
    Unsorted { key: &'static str, table: [u32; 4] },
    #[error(
        "health.reset_after is {reset}, before abort_after at {abort}; raise it, or lower \
         abort_after"
    )]
    ResetBeforeAbort { reset: Span, abort: Span },
}

const fn ms(count: u64) -> Span {
    Span::millis(count)
}

const fn seconds(count: u64) -> Span {
    Span::secs(count)
}

/// Each line is a setting, its value in the `nvme` preset and its value in the `disk` preset.
/// After those may come the function that reads it.
macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $nvme:expr, $disk:expr $(, $read:tt)?;)*) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(try_from = "Overrides")]
        pub struct HealthPolicy {
            pub preset: Preset,
            $($(#[$doc])* pub $name: $type,)*
        }

        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Overrides {
            #[serde(default)]
            preset: Preset,
            $($(#[serde(default, deserialize_with = $read)])? $name: Option<$type>,)*
        }

        impl From<Preset> for HealthPolicy {
            fn from(preset: Preset) -> Self {
                match preset {
                    Preset::Nvme => Self { preset, $($name: $nvme,)* },
                    Preset::Disk => Self { preset, $($name: $disk,)* },
                }
            }
        }

        impl HealthPolicy {
            /// For a drive that has a preset of its own. If that is not the appliance's, it gives
            /// the settings in which presets differ, and the drive shares the others.
            pub fn for_preset(&self, preset: Preset) -> Self {
                let (ours, its) = (Self::from(self.preset), Self::from(preset));
                Self {
                    preset,
                    $($name: if ours.$name == its.$name { self.$name } else { its.$name },)*
                }
            }
        }

        impl TryFrom<Overrides> for HealthPolicy {
            type Error = BadHealthSetting;

            fn try_from(given: Overrides) -> Result<Self, BadHealthSetting> {
                let base = Self::from(given.preset);
                let policy = Self { $($name: given.$name.unwrap_or(base.$name),)* ..base };
                policy.validate().map(|()| policy)
            }
        }
    };
}

settings! {
    write_around: WriteAround = WriteAround::IfRedundant, WriteAround::IfRedundant;
    /// How long writes wait for a member that completes nothing, before they go on without the
    /// last redundancy. A disk may spend seven seconds on a bad sector.
    write_wait: Span = seconds(1), seconds(10);
    /// Whether thresholds rise above their settings to suit a drive's history and its peers'.
    adaptive: bool = true, false;
    /// How many times slower than its peers a drive must be to stand out. 0 ignores peers.
    peer_factor: u32 = 4, 4;
    /// A drive stalls if it keeps taking this many times as long as drives like it do. 0 turns off
    /// both that and the steering of reads.
    outlier_factor: u32 = 3, 3;
    /// It must also take this much longer than they do.
    outlier_margin: Span = 200 * MICROSECOND, ms(20);

    /// The first test: one command is outstanding for this long.
    stall_after: Span = ms(25), ms(900);
    stall_on_media_error: bool = true, true;
    /// The second test: `slow_reads` of the last `slow_reads_of` took longer than this.
    slow_after: Span = ms(2), ms(100);
    slow_reads: u32 = 200, 200;
    slow_reads_of: u32 = 2000, 2000;
    /// The third test: busy for this long, with under `min_work_percent` of the expected work done.
    busy_window: Span = seconds(1), seconds(30);
    min_work_percent: u32 = 5, 10, "percentage";
    /// The least time expected for each command, and for each 16 KiB of it.
    command_cost: Span = 10 * MICROSECOND, ms(2);
    /// The fourth test: what each write in the drive's cache adds to the moving deadline.
    cached_write_cost: Span = ms(1), ms(10);
    cached_writes: u32 = 2000, 2000;

    hedge_after: Span = 200 * MICROSECOND, ms(50);
    /// Of a drive's reads. 0 turns hedging off.
    hedge_percent: f64 = 0.8, 0.8, "percentage";
    hedge_burst: u32 = 512, 32;

    probe_every: Span = ms(20), ms(250);
    /// 0 leaves idle drives alone.
    idle_probe_every: Span = seconds(1), seconds(0);
    recover_after: Span = ms(500), seconds(5);
    soft_fail_after: Span = 5 * MINUTE, 30 * MINUTE;
    /// Stalls and outages, each within `forget_after` of the last, that soft-fail a drive.
    soft_fail_count: u32 = 50, 20;
    forget_after: Span = MINUTE, 10 * MINUTE;
    /// A drive is drained when its health log has gained this many media errors. 0 ignores them.
    media_error_limit: u32 = 10, 10;
    /// A drive is drained when it has been found with wrong bytes this often. 0 ignores that.
    checksum_error_limit: u32 = 5, 5;
    abort_after: Span = seconds(10), seconds(30);
    reset_after: Span = seconds(20), seconds(60);

    max_queue_limit: u32 = 1024, 256;
    /// A mean latency above this is an event of severity 2.
    congested_after: Span = ms(2), ms(250);
    utilization: Utilization = Utilization::Normal, Utilization::Normal;
    /// This and the next five are tables by severity, from 1 to 4.
    normal_backoff: [u32; 4] = [10, 15, 20, 30], [10, 15, 20, 30];
    normal_period: [Span; 4] = [10, 50, 50, 100].map(ms), [1, 5, 5, 10].map(seconds);
    normal_increment: [u32; 4] = [10, 10, 10, 5], [10, 10, 10, 5];
    defer_backoff: [u32; 4] = [20, 30, 40, 60], [20, 30, 40, 60];
    defer_period: [Span; 4] = [20, 100, 100, 200].map(ms), [2, 10, 10, 20].map(seconds);
    defer_increment: [u32; 4] = [5, 5, 5, 2], [5, 5, 5, 2];

    /// The share of a busy drive's bytes that rebuild keeps while hosts go first.
    rebuild_floor_percent: u8 = 1, 1, "percentage";
}

impl Default for HealthPolicy {
    fn default() -> Self {
        Preset::default().into()
    }
}

impl HealthPolicy {
    /// A drive is not given up on before it could have stalled.
    pub(super) fn longest_write_wait(&self) -> Span {
        self.write_wait.max(self.stall_after)
    }

    /// Refuses settings that are well formed but make no sense. Deserializing calls this.
    pub fn validate(&self) -> Result<(), BadHealthSetting> {
        let periods = |key, table: [Span; 4]| table.map(|period| (key, period));
        let spans = [
            ("write_wait", self.write_wait),
            ("outlier_margin", self.outlier_margin),
            ("stall_after", self.stall_after),
            ("slow_after", self.slow_after),
            ("busy_window", self.busy_window),
            ("command_cost", self.command_cost),
            ("cached_write_cost", self.cached_write_cost),
            ("hedge_after", self.hedge_after),
            ("probe_every", self.probe_every),
            ("recover_after", self.recover_after),
            ("forget_after", self.forget_after),
            ("abort_after", self.abort_after),
            ("reset_after", self.reset_after),
            ("congested_after", self.congested_after),
        ];
        let tables = [
            periods("normal_period", self.normal_period),
            periods("defer_period", self.defer_period),
        ];
        for (key, span) in spans.into_iter().chain(tables.into_iter().flatten()) {
            if !(Span(1)..=HOUR).contains(&span) {
                return Err(BadHealthSetting::Time { key, span });
            }
        }
        let least = |table: [u32; 4]| table.into_iter().min().unwrap_or(0).into();
        let ranges: [(&str, f64, u32, u32); 12] = [
            ("peer_factor", self.peer_factor.into(), 0, 1000),
            ("outlier_factor", self.outlier_factor.into(), 0, 1000),
            ("slow_reads_of", self.slow_reads_of.into(), 1, 1_000_000),
            ("slow_reads", self.slow_reads.into(), 1, self.slow_reads_of),
            ("min_work_percent", self.min_work_percent.into(), 0, 100),
            ("cached_writes", self.cached_writes.into(), 0, 1_000_000),
            ("hedge_percent", self.hedge_percent, 0, 100),
            ("soft_fail_count", self.soft_fail_count.into(), 1, u32::MAX),
            ("max_queue_limit", self.max_queue_limit.into(), 1, 65535),
            ("normal_increment", least(self.normal_increment), 1, 65535),
            ("defer_increment", least(self.defer_increment), 1, 65535),
            ("rebuild_floor_percent", self.rebuild_floor_percent.into(), 1, 50),
        ];
        for (key, value, low, high) in ranges {
            if !(f64::from(low)..=f64::from(high)).contains(&value) {
                return Err(BadHealthSetting::Number { key, value, low, high });
            }
        }
        for (key, table) in
            [("normal_backoff", self.normal_backoff), ("defer_backoff", self.defer_backoff)]
        {
            if !table.is_sorted() {
                return Err(BadHealthSetting::Unsorted { key, table });
            }
        }
        if self.reset_after < self.abort_after {
            let (reset, abort) = (self.reset_after, self.abort_after);
            return Err(BadHealthSetting::ResetBeforeAbort { reset, abort });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_override_their_preset_and_survive_a_round_trip() {
        let policy: HealthPolicy = toml::from_str("preset = 'disk'\nslow_after = '1s'").unwrap();
        assert_eq!((policy.stall_after, policy.busy_window), (ms(900), seconds(30)));
        assert_eq!(policy.slow_after, seconds(1));
        assert_eq!(toml::from_str(&toml::to_string(&policy).unwrap()), Ok(policy));
        assert_eq!(toml::from_str(""), Ok(HealthPolicy::default()));
    }

    #[test]
    fn a_drives_own_preset_gives_its_times_and_the_appliance_gives_the_rest() {
        let policy: HealthPolicy =
            toml::from_str("stall_after = '5ms'\nwrite_around = 'never'").unwrap();
        let disk = policy.for_preset(Preset::Disk);
        assert_eq!((disk.stall_after, disk.write_around), (ms(900), WriteAround::Never));
        assert_eq!(policy.for_preset(Preset::Nvme), policy);
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (key, value) in [
            ("stal_after", "'1s'"),
            ("stall_after", "'0s'"),
            ("hedge_percent", "nan"),
            ("slow_reads", "2001"),
            ("normal_increment", "[1, 0, 1, 1]"),
            ("defer_backoff", "[4, 3, 2, 1]"),
            ("reset_after", "'1s'"),
        ] {
            let error = toml::from_str::<HealthPolicy>(&format!("{key} = {value}")).unwrap_err();
            assert!(error.message().contains(key), "{error}");
        }
    }
}
