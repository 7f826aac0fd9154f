//! `ballast bench` itself: the progress line, interruption, and where the reports go.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drivers::Drive;

use crate::{Args, Progress, Setup, run_jobs};

/// Opens a volume of a config file as a drive, each queue of which is one poller.
pub type OpenVolume<'a> = &'a dyn Fn(&Path, &str) -> Result<Arc<dyn Drive>, String>;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Fails, after reporting, if any job did.
pub fn run(args: Args, open_volume: OpenVolume) -> Result<(), String> {
    let jobs = args.jobs()?;
    if let Some(job) = jobs.iter().find(|job| args.readonly && job.changes_data()) {
        return Err(job.blame("it changes data, which --readonly forbids"));
    }
    // A config alone is no mistake: it may come from the environment, for other commands.
    if args.volume.is_some() && args.config.is_none() {
        return Err("--volume needs --config; a lone drive takes --filename".into());
    }
    if args.parse_only {
        return Ok(());
    }
    // Before the run, so that a wrong path does not cost its results.
    let (output, page) = (create(args.output.as_deref())?, create(args.html.as_deref())?);
    let volume = args.config.as_deref().zip(args.volume.as_deref());
    let drive = volume.map(|(config, name)| open_volume(config, name)).transpose()?;

    let terminal = std::io::stderr().is_terminal();
    let shown = args.eta == "always" || (args.eta == "auto" && terminal);
    let (start, end) = if terminal { ("\r", "\x1b[K") } else { ("", "\n") };
    catch_first_interrupt();
    let report =
        run_jobs(&jobs, &Setup { drive, force: args.force }, &mut |progress: &Progress| {
            if shown {
                let _ = write!(std::io::stderr(), "{start}{progress}{end}");
            }
            match INTERRUPTED.load(Ordering::Relaxed) {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
    if shown && terminal {
        let _ = write!(std::io::stderr(), "{start}{end}");
    }
    let report = report?;

    let formats = if args.json { &["json".into()] } else { &args.output_format[..] };
    let text: String = (formats.iter())
        .map(|format| match format.as_str() {
            "normal" => report.to_string(),
            format => format!("{:#}\n", report.to_json(format == "json+")),
        })
        .collect();
    match output {
        Some(mut file) => file.write_all(text.as_bytes()),
        None => std::io::stdout().write_all(text.as_bytes()),
    }
    .and_then(|()| page.map_or(Ok(()), |mut page| page.write_all(report.html().as_bytes())))
    .map_err(|error| format!("cannot write the report: {error}"))?;
    report.write_logs()?;
    if INTERRUPTED.load(Ordering::Relaxed) {
        return Err("the run was interrupted".into());
    }
    report.failure().map_or(Ok(()), Err)
}

fn create(path: Option<&Path>) -> Result<Option<File>, String> {
    let create =
        |path| File::create(path).map_err(|error| format!("cannot write {path:?}: {error}"));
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
