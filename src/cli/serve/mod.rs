//! `ballast serve`: the appliance, and the services around it that are off the data path.

mod hook;
mod http;
mod log;
mod metrics;
mod page;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use sd_notify::NotifyState;
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::common::Common;
use super::config::absolute_file;
use super::control::Control;
use super::history::History;
use super::output::failed;
use super::show::{connect_line, printable};
use super::socket::Server;
use crate::api::{Call, CallError, ErrorKind, Status, Trouble, VolumeState};
use crate::appliance::{Appliance, ControlHandle};
use crate::config::{Config, Source};
use crate::{threads, troubles};

#[derive(clap::Args)]
pub struct Args {
    /// Listen on this port, whatever the config file says; 0 takes a free one
    #[arg(long)]
    port: Option<u16>,
    /// Enable `ballast fault`, whatever the config file says
    #[arg(long)]
    allow_faults: bool,
    /// The least level to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL", value_parser = log_level)]
    log_level: tracing::Level,
}

fn log_level(text: &str) -> Result<tracing::Level, tracing::metadata::ParseLevelError> {
    text.to_lowercase().replace("warning", "warn").parse()
}

pub fn run(args: &Args, common: &Common) -> Result<(), CallError> {
    let config = configure(args, common)?;
    let _log = log::start(args.log_level, common.json).map_err(failed("cannot start logging"))?;
    // The socket, the records and new file drives are private from their first moment.
    rustix::process::umask(rustix::fs::Mode::RWXG | rustix::fs::Mode::RWXO);
    let mut signals = catch_signals().map_err(failed("cannot catch signals"))?;
    let metrics = config.metrics.map(|address| {
        TcpListener::bind(address).map_err(failed(format!("cannot serve metrics on {address}")))
    });
    let metrics = metrics.transpose()?;

    let started = Arc::new(OnceLock::new());
    let address = metrics.as_ref().and_then(|bound| bound.local_addr().ok());
    let control = way_to_control(started.clone(), address);
    let history = History::default();
    let server = Server::new(&config.state_dir, control.clone(), history.clone());

    let appliance =
        Appliance::start(&config).map_err(|why| ErrorKind::Failed.because(why.to_string()))?;
    started.get_or_init(|| appliance.handle());
    let (handle, reloader) = (appliance.handle(), history.recording(control.clone(), None));
    let served =
        start_services(&server, &history, control, handle, &config, metrics).map(|status| {
            announce(&status, common.json);
            let _ = sd_notify::notify(&[NotifyState::Ready]);
            let signal = signals.forever().find(|&signal| {
                if signal == SIGHUP {
                    reload_in_background(reloader.clone());
                }
                signal != SIGHUP
            });
            tracing::info!(signal, "stopping");
        });
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    drop(server);
    appliance.stop();
    tracing::info!("stopped");
    served
}

fn configure(args: &Args, common: &Common) -> Result<Config, CallError> {
    let (port, allow_faults) = (args.port, args.allow_faults);
    if let Some(file) = absolute_file(common)? {
        return Ok(Source { file, port, allow_faults }.load()?);
    }
    let mut config = common.load_config()?;
    config.overrule(port, allow_faults);
    Ok(config)
}

/// It has a thread of its own, so that a slow reload keeps no request to stop waiting.
fn reload_in_background(control: impl Control) {
    let reload = move || {
        if let Err(error) = control(Call::Reload { file: None }) {
            tracing::warn!("the reload on SIGHUP failed: {error}");
        }
    };
    if let Err(error) = threads::spawn("reload", reload) {
        tracing::warn!(%error, "cannot start a thread to reload the config");
    }
}

/// A second request to stop ends the process at once, which recovery treats as a crash.
fn catch_signals() -> io::Result<Signals> {
    let stopping = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, stopping.clone())?;
        signal_hook::flag::register(signal, stopping.clone())?;
    }
    // A write past `ulimit -f` then fails like any other, instead of ending the process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    Signals::new([SIGINT, SIGTERM, SIGHUP])
}

/// Until the appliance has `started`, each call fails and says what the start waits for.
fn way_to_control(
    started: Arc<OnceLock<ControlHandle>>,
    metrics: Option<SocketAddr>,
) -> impl Control {
    move |call: Call| {
        let is_status = matches!(call, Call::Status {});
        let mut answer = started.get().ok_or_else(still_starting)?.call(call)?;
        if is_status {
            answer["metrics"] = json!(metrics);
        }
        Ok(answer)
    }
}

fn still_starting() -> CallError {
    ErrorKind::Unavailable.because(match troubles::current().first() {
        Some(Trouble { subject, reason, next_step }) => {
            format!(
                "the appliance is starting, and has trouble with {subject} ({reason}); {next_step}"
            )
        }
        None => "the appliance is starting; try again in a moment".into(),
    })
}

fn start_services(
    server: &Server<impl Control>,
    history: &History,
    control: impl Control,
    handle: ControlHandle,
    config: &Config,
    metrics: Option<TcpListener>,
) -> Result<Status, CallError> {
    // The threads and hooks started from here inherit this, and so keep off the pollers' cores.
    core_affinity::set_for_current(core_affinity::CoreId { id: config.control_core() });
    history.start(&config.state_dir, control.clone()).map_err(failed("cannot start a thread"))?;
    server.open().map_err(failed("cannot make the control socket"))?;
    let start = || {
        metrics.map(|listener| http::start(listener, control.clone())).transpose()?;
        hook::start(move || handle.event_hook(), control.clone())?;
        feed_watchdog(control.clone())
    };
    start().map_err(failed("cannot start a thread"))?;
    control.ask(Call::Status {})
}

/// Only an answer from the control core counts as a sign of life.
fn feed_watchdog(control: impl Control) -> io::Result<()> {
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(()) };
    threads::spawn("watchdog", move || {
        loop {
            if let Ok(status) = control.ask::<Status>(Call::Status {}) {
                let summary = super::show::summary(&status);
                let _ = sd_notify::notify(&[NotifyState::Watchdog, NotifyState::Status(&summary)]);
            }
            thread::sleep(limit / 4);
        }
    })
}

/// Standard output may be full, closed or never read, and none of that may keep a signal waiting.
fn announce(status: &Status, json: bool) {
    let lines = if json { vec![json!(status).to_string()] } else { greeting(status) };
    let print = move || writeln!(anstream::stdout(), "{}", lines.join("\n"));
    if !matches!(threads::within(Duration::from_secs(1), print), Some(Ok(()))) {
        tracing::warn!("cannot write to standard output; `ballast status` shows the addresses");
    }
}

fn greeting(status: &Status) -> Vec<String> {
    let addresses: Vec<_> = status.listen.iter().map(SocketAddr::to_string).collect();
    let summary = super::show::summary(status);
    let mut lines = vec![format!("Ballast is listening on {}: {summary}", addresses.join(", "))];
    lines.extend(status.metrics.map(|address| format!("Metrics: http://{address}/metrics")));
    lines.extend(status.metrics.map(|address| format!("Status page: http://{address}/status")));
    for volume in &status.volumes {
        if volume.state == VolumeState::Offline {
            let name = printable(&volume.name);
            lines.push(format!("  {name} is offline; `ballast status` says why"));
        } else if volume.exported {
            let line = |&address| format!("  {}", printable(&connect_line(address, &volume.nqn)));
            lines.extend(status.listen.iter().map(line));
        }
    }
    lines
}
