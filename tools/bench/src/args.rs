//! The command line: a few options of our own, and fio's, whose order matters.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::Job;
use crate::job::error::JobError;
use crate::job::file::Sections;
use crate::job::options::{FLAG, OPTIONS};
use crate::job::{Setting, unsupported};

#[derive(clap::Args, Clone, Debug)]
pub struct Args {
    /// A fio job file. Options on the command line override it
    jobfile: Option<PathBuf>,
    /// Runs the engine of this config in-process, for --volume
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The volume that all jobs run on
    #[arg(long, value_name = "NAME")]
    pub(crate) volume: Option<String>,
    /// Writes even to a drive that holds data, destroying it
    #[arg(long)]
    pub(crate) force: bool,
    /// Refuses jobs that write or trim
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
    #[arg(value_parser = ["normal", "json", "json+"])]
    pub(crate) output_format: Vec<String>,
    /// The same as --output-format=json
    #[arg(long)]
    pub(crate) json: bool,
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
    #[command(flatten)]
    fio: FioOptions,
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
        let mut jobs = match &self.jobfile {
            Some(path) => Sections::read(path)?.jobs,
            None if typed.jobs.is_empty() => vec![("job".into(), Vec::new())],
            None => Vec::new(),
        };
        for (_, settings) in &mut jobs {
            settings.extend_from_slice(&typed.globals);
        }
        jobs.append(&mut typed.jobs);
        if let Some(name) = self.section.iter().find(|&name| jobs.iter().all(|job| job.0 != *name))
        {
            return Err(JobError::NoSection(name.clone()));
        }
        jobs.retain(|(name, _)| self.section.is_empty() || self.section.contains(name));
        jobs.into_iter().map(|(name, settings)| Job::new(&name, settings)).collect()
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
        command
            .args(honoured)
            .args(unsupported::names().map(|name| optional(valued(name)).hide(true)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}
