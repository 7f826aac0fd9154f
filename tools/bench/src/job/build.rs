//! From settings to a checked job.

use super::error::{JobError, ValueError};
use super::options::{FLAG, Honoured, OPTIONS};
use super::spec::{Engine, Job, Setting};
use super::{check, unsupported};
use crate::text;
use crate::time::SECOND;

fn honoured(key: &str) -> Option<&'static Honoured> {
    OPTIONS.iter().find(|option| option.names.contains(&key))
}

impl Setting {
    pub(crate) fn new(key: &str, value: &str, origin: &str) -> Result<Self, JobError> {
        let (wanted, origin) = (key.to_ascii_lowercase(), origin.to_owned());
        let known = (honoured(&wanted).map(|option| option.names[0]))
            .or_else(|| unsupported::names().find(|&name| name == wanted));
        let Some(key) = known else {
            let names = OPTIONS.iter().flat_map(|option| option.names).copied();
            return Err(match text::nearest(key, names.chain(unsupported::names())) {
                Some(right) => JobError::Misspelt { origin, key: key.into(), right },
                None => JobError::UnknownOption { origin, key: key.into() },
            });
        };
        Ok(Self { key, value: value.into(), global: false, origin })
    }

    fn apply(&self, job: &mut Job) -> Result<(), JobError> {
        let &Self { key, ref value, ref origin, .. } = self;
        let given = if value.is_empty() { "1" } else { value };
        match honoured(key) {
            // A log with no prefix takes the job's name.
            Some(option) if key.ends_with("_log") => (option.set)(job, value),
            Some(option) if value.is_empty() && option.value != FLAG => {
                Err(ValueError::Missing { key, form: option.value })
            }
            Some(option) => (option.set)(job, given),
            None if unsupported::is_harmless(key, given) => Ok(()),
            None => Err(ValueError::Unsupported),
        }
        .map_err(|cause| JobError::Value {
            origin: origin.clone(),
            key,
            value: value.clone(),
            cause,
        })
    }
}

impl Job {
    /// A job from fio's option names and values.
    pub fn with(options: &[(&str, &str)]) -> Result<Self, String> {
        let settings = options.iter().map(|(key, value)| Setting::new(key, value, "options"));
        let settings: Result<Vec<Setting>, JobError> = settings.collect();
        settings.and_then(|settings| Self::new("job", settings)).map_err(|error| error.to_string())
    }

    /// Later settings override earlier ones.
    pub(crate) fn new(name: &str, settings: Vec<Setting>) -> Result<Self, JobError> {
        let mut job = Self {
            name: name.into(),
            rw: "read".into(),
            file_count: 1,
            ios_per_file: 1,
            may_create: true,
            invalidate: true,
            overprovisioning: 0.15,
            regions: 100,
            compress_chunk: 512,
            dedupe_set_percent: 5,
            rate_cycle: SECOND,
            latency_percentile: 100.0,
            read_percent: 50,
            random_percent: [100; 3],
            repeatable: true,
            scramble_buffers: true,
            depth: 1,
            clones: 1,
            think_every: 1,
            loops: 1,
            read_back: true,
            percentiles: vec![
                1.0, 5.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 95.0, 99.0, 99.5,
                99.9, 99.95, 99.99,
            ],
            ..Self::default()
        };
        // Wherever they stand, the base decides what every size means, and `bs` gives way to
        // `bsrange` and `bssplit`.
        let mut in_order: Vec<&Setting> = settings.iter().collect();
        in_order.sort_by_key(|setting| (setting.key != "kb_base", setting.key != "bs"));
        in_order.into_iter().try_for_each(|setting| setting.apply(&mut job))?;
        job.settings = settings;
        if job.engine == Engine::Synchronous {
            job.depth = 1;
        }
        job.verify |= job.verify_pattern.is_some() && !job.is_set("verify");
        match check::conflict(&job) {
            Some(conflict) => Err(job.blame(conflict).into()),
            None => Ok(job),
        }
    }
}
