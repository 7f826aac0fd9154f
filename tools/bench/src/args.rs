//! The command line: a few options of our own, and fio's, whose order matters.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command};
use drivers::Nanos;

use crate::Job;
use crate::job::error::{JobError, ValueError};
use crate::job::file::Sections;
use crate::job::options::{FLAG, OPTIONS};
use crate::job::{Setting, unsupported, value};
use crate::time::{MILLISECOND, SECOND};

#[derive(clap::Args, Clone, Debug)]
pub struct Args {
    /// fio job files, which run one after another. Options on the command line override them
    #[arg(value_name = "JOBFILE")]
    jobfiles: Vec<PathBuf>,
    /// Runs the engine of this config in-process, for --volume
    #[arg(short, long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The volume that all jobs run on
    #[arg(long, value_name = "NAME")]
    pub(crate) volume: Option<String>,
    /// Writes even to a drive that holds data, destroying it
    #[arg(long)]
    pub(crate) force: bool,
    /// Refuses jobs that write or trim, and creates or deletes none of their files
    #[arg(long)]
    pub(crate) readonly: bool,
    /// Runs only this section of the job file; may be repeated
    #[arg(long, value_name = "NAME")]
    section: Vec<String>,
    /// Checks the options and runs nothing
    #[arg(long)]
    pub(crate) parse_only: bool,
    /// How to report; json+ adds the latency histograms
    #[arg(long, value_name = "FORMAT", value_delimiter = ',', default_value = "normal")]
    #[arg(value_parser = ["normal", "json", "json+", "terse"])]
    output_format: Vec<String>,
    /// The same as --output-format=json
    #[arg(long)]
    json: bool,
    /// The same as --output-format=terse: a line of fio's fields for each job
    #[arg(long)]
    minimal: bool,
    /// Adds the terse format to the others
    #[arg(long)]
    append_terse: bool,
    /// 3, 4 to add trims, or 5 to add figures on the samples too
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(3..=5))]
    pub(crate) terse_version: u8,
    /// Also writes the report so far this often
    #[arg(long, value_name = "TIME", value_parser = interval)]
    pub(crate) status_interval: Option<Nanos>,
    /// Writes the report here instead of to standard output
    #[arg(long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Also writes a report with plots, as one self-contained page
    #[arg(long, value_name = "FILE")]
    pub(crate) html: Option<PathBuf>,
    /// When to show the progress line; auto means on a terminal
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    #[arg(value_parser = ["auto", "always", "never"])]
    pub(crate) eta: String,
    /// Starts a new progress line this often
    #[arg(long, value_name = "TIME", value_parser = interval)]
    pub(crate) eta_newline: Option<Nanos>,
    /// Updates the progress line no more often than this
    #[arg(long, value_name = "TIME", value_parser = interval)]
    pub(crate) eta_interval: Option<Nanos>,
    #[command(flatten)]
    fio: FioOptions,
}

fn interval(text: &str) -> Result<Nanos, ValueError> {
    Some(value::time(text, SECOND)?).filter(|&span| span >= MILLISECOND).ok_or(ValueError::Interval)
}

impl Args {
    pub(crate) fn jobs(&self) -> Result<Vec<Job>, JobError> {
        let mut typed = Sections::default();
        for (key, value) in &self.fio.0 {
            match *key {
                "name" => typed.start(value).map_err(JobError::CommandLine)?,
                _ => typed.add(Setting::new(key, value.trim(), "the command line")?)?,
            }
        }
        let mut files = Vec::new();
        for path in &self.jobfiles {
            let mut sections = Sections::read(path)?.jobs;
            // A `bs` would lose to the file's mixed sizes, but the command line is to override.
            let overrides_sizes = typed.globals.iter().any(|setting| setting.key == "bs");
            for (_, settings) in &mut sections {
                settings
                    .retain(|own| !overrides_sizes || !["bssplit", "bsrange"].contains(&own.key));
                settings.extend_from_slice(&typed.globals);
            }
            files.push(sections);
        }
        match files.last_mut() {
            Some(last) => last.append(&mut typed.jobs),
            None if typed.jobs.is_empty() => files.push(vec![("job".into(), typed.globals)]),
            None => files.push(typed.jobs),
        }
        let is_missing = |name: &&String| files.iter().flatten().all(|job| job.0 != **name);
        if let Some(name) = self.section.iter().find(is_missing) {
            return Err(JobError::NoSection(name.clone()));
        }
        let mut jobs = Vec::new();
        for mut sections in files {
            sections.retain(|(name, _)| self.section.is_empty() || self.section.contains(name));
            for (index, (name, settings)) in sections.into_iter().enumerate() {
                let mut job = Job::new(&name, settings)?;
                job.stonewall |= index == 0;
                job.may_create &= !self.readonly;
                jobs.push(job);
            }
        }
        Ok(jobs)
    }

    /// The forms of the report, in the order in which they are written.
    pub(crate) fn formats(&self) -> Vec<&str> {
        let mut formats = match (self.json, self.minimal) {
            (true, _) => vec!["json"],
            (false, true) => vec!["terse"],
            (false, false) => self.output_format.iter().map(String::as_str).collect(),
        };
        if (self.append_terse || self.minimal) && !formats.contains(&"terse") {
            formats.push("terse");
        }
        formats
    }
}

/// Names and values, in the order given.
#[derive(Clone, Debug)]
struct FioOptions(Vec<(&'static str, String)>);

impl clap::FromArgMatches for FioOptions {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for name in OPTIONS.iter().map(|option| option.names[0]).chain(unsupported::names()) {
            let values = matches.get_many::<String>(name).into_iter().flatten();
            let places = matches.indices_of(name).into_iter().flatten();
            given.extend(places.zip(values).map(|(place, value)| (place, name, value.clone())));
        }
        given.sort();
        Ok(Self(given.into_iter().map(|(_, name, value)| (name, value)).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}

impl clap::Args for FioOptions {
    fn augment_args(command: Command) -> Command {
        let valued = |name| Arg::new(name).long(name).action(ArgAction::Append);
        let optional =
            |arg: Arg| arg.num_args(0..=1).require_equals(true).default_missing_value("");
        let honoured = OPTIONS.iter().map(|option| {
            let arg = valued(option.names[0]).aliases(&option.names[1..]).value_name(option.value);
            let arg = arg.help(option.help).help_heading("fio's options");
            if option.value == FLAG { optional(arg) } else { arg }
        });
        // As in fio, a name may be cut short while it stays unique.
        command
            .infer_long_args(true)
            .args(honoured)
            .args(unsupported::names().map(|name| optional(valued(name)).hide(true)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}
