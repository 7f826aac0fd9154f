//! `ballast bench` itself: the progress line, interruption, and where the reports go.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use drivers::Drive;

use crate::eta::ProgressLine;
use crate::job;
use crate::job::error::{Conflict, JobError};
use crate::report::logs::LogError;
use crate::run::{self, Progress, RunError, Setup, Watchers};
use crate::{Args, Job, Report};

/// Opens a volume of a config file as a drive, each queue of which is one poller.
pub type OpenVolume<'a> = &'a dyn Fn(&Path, &str) -> Result<Arc<dyn Drive>, String>;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(Debug, thiserror::Error)]
enum CommandError {
    #[error(transparent)]
    Job(#[from] JobError),
    #[error("--volume needs --config; a lone drive takes --filename")]
    NoConfig,
    #[error("cannot write {path:?}: {cause}")]
    Create { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Run(#[from] RunError),
    #[error("cannot write the report: {0}")]
    Report(io::Error),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("the run was interrupted")]
    Interrupted,
}

/// Fails, after reporting, if any job did.
pub fn run(args: Args, open_volume: OpenVolume) -> Result<(), String> {
    let in_words = |error: CommandError| error.to_string();
    let jobs = checked_jobs(&args).map_err(in_words)?;
    if args.parse_only {
        warn(&job::notes(&jobs));
        return Ok(());
    }
    // The files are created before the run, so that a wrong path does not cost its results.
    let mut output = create(args.output.as_deref()).map_err(in_words)?;
    let page = create(args.html.as_deref()).map_err(in_words)?;
    let volume = args.config.as_deref().zip(args.volume.as_deref());
    let drive = volume.map(|(config, name)| open_volume(config, name)).transpose()?;
    let report = run_with_progress(&args, &jobs, drive, &mut output).map_err(in_words)?;
    publish(&args, &report, &mut output, page).map_err(in_words)?;
    report.failure().map_or(Ok(()), Err)
}

fn checked_jobs(args: &Args) -> Result<Vec<Job>, CommandError> {
    let jobs = args.jobs()?;
    if let Some(job) = jobs.iter().find(|job| args.readonly && job.changes_data()) {
        return Err(JobError::from(job.blame(Conflict::ReadOnly)).into());
    }
    if let Some(job) = jobs.iter().find(|job| args.readonly && job.unlink) {
        return Err(JobError::from(job.blame(Conflict::ReadOnlyUnlink)).into());
    }
    job::check_together(&jobs).map_err(JobError::from)?;
    // A config alone is no mistake: it may come from the environment, for other commands.
    if args.volume.is_some() && args.config.is_none() {
        return Err(CommandError::NoConfig);
    }
    Ok(jobs)
}

fn run_with_progress(
    args: &Args,
    jobs: &[Job],
    drive: Option<Arc<dyn Drive>>,
    output: &mut Option<File>,
) -> Result<Report, CommandError> {
    let terminal = io::stderr().is_terminal();
    let mut line = ProgressLine {
        shown: args.eta == "always" || (args.eta == "auto" && terminal),
        terminal,
        interval: Duration::from_nanos(args.eta_interval.unwrap_or(0)),
        newline: args.eta_newline.map(Duration::from_nanos),
        last_update: Duration::ZERO,
        last_newline: Duration::ZERO,
    };
    let (start, clear) = (Instant::now(), line.clear());
    let say = |text: &str| drop(io::stderr().write_all(text.as_bytes()));
    let progress = &mut |progress: &Progress| {
        say(&line.update(progress, start.elapsed()));
        match INTERRUPTED.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    // If writing fails here it will fail for the last report too, which says so.
    let mut show = |report: &Report| {
        say(clear);
        let _ = write_report(args, report, output);
    };
    let status = args.status_interval.map(|every| (every, &mut show as &mut dyn FnMut(&Report)));
    catch_first_interrupt();
    let report = run::run(jobs, &Setup { drive, force: args.force }, Watchers { progress, status });
    say(clear);
    Ok(report?)
}

fn write_report(args: &Args, report: &Report, output: &mut Option<File>) -> io::Result<()> {
    let text: String = (args.formats().into_iter())
        .map(|format| match format {
            "normal" => report.to_string(),
            "terse" => report.terse(args.terse_version),
            format => format!("{:#}\n", report.to_json(format == "json+")),
        })
        .collect();
    match output {
        Some(file) => file.write_all(text.as_bytes()),
        None => io::stdout().write_all(text.as_bytes()),
    }
}

/// For notes that no report has room for.
fn warn(notes: &[String]) {
    for note in notes {
        let _ = writeln!(io::stderr(), "note: {}", note.replace(char::is_control, "?"));
    }
}

/// Writes the report in every form that was asked for. Then fails if a signal cut the run short.
fn publish(
    args: &Args,
    report: &Report,
    output: &mut Option<File>,
    page: Option<File>,
) -> Result<(), CommandError> {
    if args.formats() == ["terse"] {
        warn(&report.notes);
    }
    write_report(args, report, output)
        .and_then(|()| page.map_or(Ok(()), |mut page| page.write_all(report.html().as_bytes())))
        .map_err(CommandError::Report)?;
    report.write_logs()?;
    if INTERRUPTED.load(Ordering::Relaxed) { Err(CommandError::Interrupted) } else { Ok(()) }
}

fn create(path: Option<&Path>) -> Result<Option<File>, CommandError> {
    let create = |path: &Path| {
        File::create(path).map_err(|cause| CommandError::Create { path: path.into(), cause })
    };
    path.map(create).transpose()
}

/// The first signal ends the run with a report, and the second ends the process.
fn catch_first_interrupt() {
    extern "C" fn note(signal: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
        // SAFETY: `signal` may be called from a handler.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler does only what is safe in one.
        unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
    }
}
