//! `ballast demo`: a real appliance on RAM drives, a real NVMe/TCP host, and a script of failures.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

use ballast_bench::{Job, Progress, Setup, run_jobs};
use drivers::DriveUri;
use serde::Serialize;
use serde_json::json;

use super::common::Common;
use super::control::Control;
use super::output::{failed, print};
use super::show::{self, BOLD, Cell, Table, micros};
use crate::api::{Call, CallError, DriveSpec, ErrorKind, Fault, Status, VolumeState, VolumeStatus};
use crate::appliance::Appliance;
use crate::config::Config;
use crate::health::DriveState;
use crate::time::Span;
use crate::units::Size;

const VOLUME_SIZE: Size = Size(64 << 20);
const SPARE: &str = "spare";
/// A scene that has not reached its end by then has failed.
const SCENE_LIMIT: Duration = Duration::from_secs(120);
const PROGRESS_PER_LINE: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The least time that each scene lasts
    #[arg(long, default_value = "3s", value_name = "TIME")]
    pace: Span,
}

struct Scene {
    title: &'static str,
    calls: Vec<Call>,
    /// It lasts until this holds.
    until: fn(&VolumeStatus) -> bool,
}

fn script() -> Vec<Scene> {
    use VolumeState::{Critical, Degraded, Online};
    let scene = |title, calls, until: fn(&VolumeStatus) -> bool| Scene { title, calls, until };
    let fault = |drive: &str, fault| Call::Fault { drive: drive.into(), fault };
    let unplug = |drive| fault(drive, Some(Fault::Unplug));
    let slow = fault("d2", Some(Fault::Delay { nanos: Span::millis(50).0 }));
    let lie = fault("d4", "10%".parse().ok().map(|fraction| Fault::LoseWrites { fraction }));
    let scrub = vec![fault("d4", None), Call::Scrub { volume: "vol0".into(), stop: false }];
    let replace = Call::DriveReplace { drive: "d5".into(), with: Some(SPARE.into()) };
    let two_out = vec![unplug("d1"), unplug("d3")];
    vec![
        scene("All drives are healthy", vec![], |_| true),
        scene("d2 takes 50 ms for every command", vec![slow], |_| true),
        scene("d2 recovers and catches up", vec![fault("d2", None)], |it| it.state == Online),
        scene("d4 silently drops one write in ten", vec![lie], |it| it.totals.repaired_bytes > 0),
        scene("A scrub repairs the rest of d4", scrub, |it| it.last_scrub.is_some()),
        scene("d5 is pulled out", vec![unplug("d5")], |it| it.state == Degraded),
        scene("d5 is rebuilt onto the spare", vec![replace], |it| it.state == Online),
        scene("d1 and d3 are pulled out too", two_out, |it| it.state == Critical),
    ]
}

fn config(state_dir: &Path) -> Config {
    let mut config = Config::trial(state_dir);
    config.listen[0].set_port(0);
    config.pollers.truncate(1);
    config.allow_faults = true;
    config.rebuild.automatic = false;
    config.health.checksum_error_limit = 0;
    config.volumes[0].size = VOLUME_SIZE.into();
    config.drives.push(DriveSpec { name: SPARE.into(), spare: true, ..config.drives[0].clone() });
    config.drives.iter_mut().for_each(|drive| drive.uri = DriveUri::Ram);
    config
}

/// Three jobs: the fill; the load, which checks each read against what either has written; and a
/// last full read.
fn jobs(uri: &str, core: usize) -> Result<[Job; 3], CallError> {
    let core = core.to_string();
    let shared =
        [("filename", uri), ("iodepth", "8"), ("verify", "crc32c"), ("cpus_allowed", &core)];
    let job = |own: &[(&str, &str)]| Job::with(&[&shared, own].concat()).map_err(failed("bad job"));
    let endless = [("stonewall", "1"), ("time_based", "1"), ("runtime", "1h")];
    Ok([
        job(&[("rw", "write"), ("bs", "128k")])?,
        job(&[&[("rw", "randrw"), ("rwmixread", "70")], &endless[..]].concat())?,
        job(&[("rw", "read"), ("bs", "128k")])?,
    ])
}

/// Gives the bytes that it verified.
fn run_host(
    jobs: &[Job],
    mut watch: impl FnMut(&Progress) -> ControlFlow<()>,
) -> Result<u64, CallError> {
    let report = run_jobs(jobs, &Setup::default(), &mut watch);
    let verified =
        report.and_then(|report| report.failure().map_or(Ok(report.verified_bytes()), Err));
    verified.map_err(failed("the host met an error"))
}

pub fn run(args: &Args, common: &Common) -> Result<(), CallError> {
    let folder = tempfile::tempdir().map_err(failed("cannot make a temporary folder"))?;
    let config = config(folder.path());
    let appliance = Appliance::start(&config).map_err(failed("cannot start the appliance"))?;
    let handle = appliance.handle();
    let director = Director {
        control: move |call| handle.call(call),
        pace: Duration::from(args.pace).min(SCENE_LIMIT / 2),
        quiet: common.json,
        script: script(),
        takes: Vec::new(),
        last_iops: 0.0,
    };
    let result = director.perform(&config, common);
    appliance.stop();
    result
}

/// What the host measured during one scene.
struct Take {
    began: Instant,
    samples: Vec<Progress>,
}

#[derive(Serialize)]
struct Figures {
    iops: u64,
    /// The highest of the quarter-second samples, so that no bad moment is averaged away.
    p50_us: u64,
    p99_us: u64,
    max_us: u64,
}

impl Figures {
    fn of(samples: &[Progress]) -> Self {
        let highest = |of: fn(&Progress) -> Duration| {
            samples.iter().map(of).max().unwrap_or_default().as_micros() as u64
        };
        let iops = samples.iter().map(|sample| sample.iops).sum::<f64>() / samples.len() as f64;
        Self {
            iops: iops as u64,
            p50_us: highest(|sample| sample.p50),
            p99_us: highest(|sample| sample.p99),
            max_us: highest(|sample| sample.max),
        }
    }

    fn latencies(&self) -> [String; 3] {
        [self.p50_us, self.p99_us, self.max_us].map(micros)
    }
}

struct Director<C> {
    control: C,
    pace: Duration,
    quiet: bool,
    script: Vec<Scene>,
    takes: Vec<Take>,
    last_iops: f64,
}

impl<C: Control> Director<C> {
    fn perform(mut self, config: &Config, common: &Common) -> Result<(), CallError> {
        let status: Status = self.control.ask(Call::Status {})?;
        let uri = format!("nvme-tcp://{}/{}", status.listen[0], status.volumes[0].nqn);
        self.say(format!(
            "A {VOLUME_SIZE} 4+2 volume on RAM drives, served over NVMe/TCP on {}.\nA host fills \
             it, then reads (70%) and writes 4 KiB blocks at depth 8, checking every read.",
            status.listen[0]
        ))?;
        let [fill, load, check] = jobs(&uri, config.control_core())?;
        let mut ending = None;
        run_host(&[fill, load], |progress| {
            if ending.is_none() && progress.stage > 0 {
                ending = self.advance(progress).map(|over| over.then_some(())).transpose();
            }
            if ending.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        ending.transpose()?;
        self.conclude(run_host(&[check], |_| ControlFlow::Continue(()))?, common)
    }

    /// Takes one sample, and moves on if the scene is over. True after the last.
    fn advance(&mut self, progress: &Progress) -> Result<bool, CallError> {
        // A sample with nothing new repeats the last, which may belong to the scene before.
        if progress.iops > 0.0
            && std::mem::replace(&mut self.last_iops, progress.iops) == progress.iops
        {
            return Ok(false);
        }
        let played = self.takes.len();
        if let Some(take) = self.takes.last_mut() {
            take.samples.push(progress.clone());
            let (lasted, scene) = (take.began.elapsed(), &self.script[played - 1]);
            let Some(recent) = take.samples.chunks(PROGRESS_PER_LINE).next_back() else {
                return Ok(false);
            };
            if recent.len() < PROGRESS_PER_LINE {
                return Ok(false);
            }
            let (figures, status) = (Figures::of(recent), self.control.ask(Call::Status {})?);
            self.say(line(&figures, &status))?;
            if lasted > SCENE_LIMIT {
                let report = show::report(&status).join("\n");
                let report = anstream::adapter::strip_str(&report);
                return Err(ErrorKind::Failed.because(format!("the scene never ended:\n{report}")));
            }
            if lasted < self.pace || !(scene.until)(&status.volumes[0]) {
                return Ok(false);
            }
        }
        let Some(scene) = self.script.get(played) else { return Ok(true) };
        self.say(format!("\n{BOLD}{}{BOLD:#}", scene.title))?;
        scene.calls.iter().try_for_each(|call| (self.control)(call.clone()).map(drop))?;
        self.takes.push(Take { began: Instant::now(), samples: Vec::new() });
        Ok(false)
    }

    fn conclude(&self, verified: u64, common: &Common) -> Result<(), CallError> {
        let mut table = Table::new("SCENE >IOPS >P50 >P99 >MAX");
        let mut scenes = Vec::new();
        for (scene, take) in self.script.iter().zip(&self.takes) {
            let figures = Figures::of(&take.samples);
            table.row(scene.title, Cell::plain(figures.iops), figures.latencies());
            scenes.push(json!({ "title": scene.title, "host": figures }));
        }
        self.say("\nThe host's latency in the worst quarter second of each scene:\n".into())?;
        let verdict = format!(
            "\nRead back {} with two drives out: no error and no wrong byte.",
            show::size(verified)
        );
        let outcome = json!({ "scenes": scenes, "verified_bytes": verified });
        common.print(&outcome, || [table.lines(), vec![verdict]].concat())
    }

    fn say(&self, text: String) -> Result<(), CallError> {
        print((!self.quiet).then_some(text))
    }
}

fn line(figures: &Figures, status: &Status) -> String {
    let ([p50, p99, max], volume) = (figures.latencies(), &status.volumes[0]);
    let mut line = format!("{:7} IOPS  p50 {p50:>6}  p99 {p99:>6}  max {max:>6}  ", figures.iops);
    line += &show::state(&volume.state).to_string();
    for drive in status.drives.iter().filter(|drive| drive.state != DriveState::Up) {
        line += &format!(", {} {}", drive.name, show::state(&drive.state));
    }
    let is_repairing = volume.last_scrub.is_none();
    for drive in status.drives.iter().filter(|drive| is_repairing && drive.checksum_errors > 0) {
        line += &format!(", {} wrong blocks on {} repaired", drive.checksum_errors, drive.name);
    }
    if let Some(rebuild) = volume.rebuild {
        line += &format!(", {}% rebuilt", rebuild.done_bytes * 100 / rebuild.total_bytes.max(1));
    }
    line
}
