//! `ballast serve`: the appliance, and the services around it that are off the data path.

mod hook;
mod http;
mod log;
mod metrics;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;

use anstream::println;
use sd_notify::NotifyState;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::args::Common;
use super::failed;
use super::show::{connect_line, printable};
use super::socket::Server;
use crate::api::{Call, CallError, ErrorKind, Status, VolumeState};
use crate::appliance::Appliance;
use crate::config::Config;
use crate::threads;

/// A way to the control core.
pub trait Control: Fn(Call) -> Result<Value, CallError> + Clone + Send + 'static {
    fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T, CallError> {
        serde_json::from_value(self(call)?).map_err(failed("cannot read the control core's answer"))
    }
}

impl<F: Fn(Call) -> Result<Value, CallError> + Clone + Send + 'static> Control for F {}

#[derive(clap::Args)]
pub struct Args {
    /// Listen on this port, whatever the config file says; 0 takes a free one
    #[arg(long)]
    port: Option<u16>,
    /// Enable `ballast fault`, whatever the config file says
    #[arg(long)]
    allow_faults: bool,
    /// The least level to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    log_level: tracing::Level,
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

    let appliance = Appliance::start(&config).map_err(|why| ErrorKind::Failed.because(why))?;
    let served = start_services(&appliance, &config, metrics).map(|(_server, status)| {
        announce(&status, common.json);
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        // A closed terminal is no reason to take storage away from hosts.
        let signal = signals.forever().find(|&signal| signal != SIGHUP);
        tracing::info!(signal, "stopping");
    });
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    appliance.stop();
    tracing::info!("stopped");
    served
}

fn configure(args: &Args, common: &Common) -> Result<Config, CallError> {
    let mut config = common.load_config()?;
    if let Some(port) = args.port {
        config.listen.iter_mut().for_each(|address| address.set_port(port));
    }
    config.allow_faults |= args.allow_faults;
    Ok(config)
}

/// A second request to stop ends the process at once, which recovery treats as a crash.
fn catch_signals() -> io::Result<Signals> {
    let stopping = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, stopping.clone())?;
        signal_hook::flag::register(signal, stopping.clone())?;
    }
    Signals::new([SIGINT, SIGTERM, SIGHUP])
}

fn start_services(
    appliance: &Appliance,
    config: &Config,
    metrics: Option<TcpListener>,
) -> Result<(Server, Status), CallError> {
    // The threads and hooks started from here inherit this, and so keep off the pollers' cores.
    core_affinity::set_for_current(core_affinity::CoreId { id: config.control_core() });
    let address: Option<SocketAddr> = metrics.as_ref().and_then(|bound| bound.local_addr().ok());
    let handle = appliance.handle();
    let control = move |call: Call| {
        let is_status = matches!(call, Call::Status {});
        let mut answer = handle.call(call)?;
        if is_status {
            answer["metrics"] = json!(address);
        }
        Ok(answer)
    };
    let server = Server::start(&config.state_dir, control.clone())
        .map_err(failed("cannot make the control socket"))?;
    let start = || {
        metrics.map(|listener| http::start(listener, control.clone())).transpose()?;
        config
            .event_hook
            .clone()
            .map(|program| hook::start(program, control.clone()))
            .transpose()?;
        feed_watchdog(control.clone())
    };
    start().map_err(failed("cannot start a thread"))?;
    Ok((server, control.ask(Call::Status {})?))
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

fn announce(status: &Status, json: bool) {
    if json {
        return println!("{}", json!(status));
    }
    let addresses: Vec<_> = status.listen.iter().map(SocketAddr::to_string).collect();
    println!("Ballast is listening on {}: {}", addresses.join(", "), super::show::summary(status));
    if let Some(address) = status.metrics {
        println!("Metrics: http://{address}/metrics");
    }
    for volume in &status.volumes {
        if volume.state == VolumeState::Offline {
            println!("  {} is offline; `ballast status` says why", printable(&volume.name));
        } else if volume.exported {
            for &address in &status.listen {
                println!("  {}", printable(&connect_line(address, &volume.nqn)));
            }
        }
    }
}
