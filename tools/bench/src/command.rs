//! `ballast bench` itself: the progress line, interruption, and where the reports go.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::Drive;

use crate::job::error::{Conflict, JobError};
use crate::report::logs::LogError;
use crate::run::{self, Progress, RunError, Setup};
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
        return Ok(());
    }
    // The files are created before the run, so that a wrong path does not cost its results.
    let output = create(args.output.as_deref()).map_err(in_words)?;
    let page = create(args.html.as_deref()).map_err(in_words)?;
    let volume = args.config.as_deref().zip(args.volume.as_deref());
    let drive = volume.map(|(config, name)| open_volume(config, name)).transpose()?;
    let report = run_with_progress(&args, &jobs, drive).map_err(in_words)?;
    publish(&args, &report, output, page).map_err(in_words)?;
    report.failure().map_or(Ok(()), Err)
}

fn checked_jobs(args: &Args) -> Result<Vec<Job>, CommandError> {
    let jobs = args.jobs()?;
    if let Some(job) = jobs.iter().find(|job| args.readonly && job.changes_data()) {
        return Err(JobError::from(job.blame(Conflict::ReadOnly)).into());
    }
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
) -> Result<Report, CommandError> {
    let terminal = io::stderr().is_terminal();
    let shown = args.eta == "always" || (args.eta == "auto" && terminal);
    let (start, end) = if terminal { ("\r", "\x1b[K") } else { ("", "\n") };
    catch_first_interrupt();
    let report = run::run(jobs, &Setup { drive, force: args.force }, &mut |progress: &Progress| {
        if shown {
            let _ = write!(io::stderr(), "{start}{progress}{end}");
        }
        match INTERRUPTED.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    });
    if shown && terminal {
        let _ = write!(io::stderr(), "{start}{end}");
    }
    Ok(report?)
}

/// Writes the report in every form that was asked for. Then fails if a signal cut the run short.
fn publish(
    args: &Args,
    report: &Report,
    output: Option<File>,
    page: Option<File>,
) -> Result<(), CommandError> {
    let formats = if args.json { &["json".into()] } else { &args.output_format[..] };
    let text: String = (formats.iter())
        .map(|format| match format.as_str() {
            "normal" => report.to_string(),
            format => format!("{:#}\n", report.to_json(format == "json+")),
        })
        .collect();
    match output {
        Some(mut file) => file.write_all(text.as_bytes()),
        None => io::stdout().write_all(text.as_bytes()),
    }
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
