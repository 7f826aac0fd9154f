//! From settings to a checked job.

use super::error::{Conflict, JobError, ValueError};
use super::options::{FLAG, Honoured, OPTIONS};
use super::spec::{Direction, Engine, Job, Setting};
use super::unsupported;
use crate::text;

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
            skip: 0,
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
        // The base decides what every size means, wherever it stands.
        let (base, rest): (Vec<_>, Vec<_>) = settings.iter().partition(|s| s.key == "kb_base");
        base.into_iter().chain(rest).try_for_each(|setting| setting.apply(&mut job))?;
        job.settings = settings;
        if job.engine == Engine::Synchronous {
            job.depth = 1;
        }
        job.check().map_err(|why| job.blame(why))?;
        Ok(job)
    }

    fn check(&self) -> Result<(), Conflict> {
        if self.time_based && self.runtime == 0 {
            return Err(Conflict::NoRuntime);
        }
        if self.verify_only && !self.verify {
            return Err(Conflict::NoVerify);
        }
        if self.verify && self.directions() == [Direction::Trim] {
            return Err(Conflict::VerifiedTrim);
        }
        if self.verify_only && self.directions().len() > 1 && self.is_rated() {
            return Err(Conflict::RatedMix);
        }
        if self.verify_only && !self.repeatable && self.seed.is_none() {
            return Err(Conflict::NotRepeatable);
        }
        Ok(())
    }
}
