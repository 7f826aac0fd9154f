//! An appliance in a temporary folder, on free ports.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use ballast::api::{DriveStatus, Event, Status, VolumeState, VolumeStatus};
use ballast::health::DriveState;
use drivers::TcpUri;
use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ballast");
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The file drives of all the tests share one disk and a few cores, and would stall by chance.
const LENIENT_HEALTH: &str = "health.stall_after = '900ms'\nhealth.slow_after = '900ms'\n\
                                  health.outlier_factor = 0\nhealth.min_work_percent = 0\n";

/// File drives `d1` to `dN`. Lines added to this belong to the last.
pub fn drives(count: usize) -> String {
    (1..=count).map(|number| drive(&format!("d{number}"))).collect()
}

pub fn drive(name: &str) -> String {
    format!("[[drive]]\nname = '{name}'\nuri = 'file:{name}.img'\nsize = '512MiB'\n")
}

/// `vol0`, of 64 MiB, on `d1` to `dN`.
pub fn volume(layout: &str, count: usize) -> String {
    let names: Vec<_> = (1..=count).map(|number| format!("d{number}")).collect();
    format!("[[volume]]\nname = 'vol0'\nsize = '64MiB'\nlayout = '{layout}'\ndrives = {names:?}\n")
}

/// Polls until `probe` gives something.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

pub fn outcome(command: &mut Command) -> Outcome {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome {
        code: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

pub struct Rig {
    pub folder: TempDir,
    server: Option<Child>,
}

impl Rig {
    /// With no config file, and not started.
    pub fn empty() -> Self {
        Self { folder: crate::new_folder(), server: None }
    }

    /// `config` may begin with top-level keys of its own. With a `[health]` table, it gets the
    /// real defaults for that.
    pub fn new(config: &str) -> Self {
        let rig = Self::empty();
        let top = "state_dir = 'state'\nlisten = ['127.0.0.1:0']\nallow_faults = true\n\
                   buffers = '32MiB'\n";
        let cores = core_affinity::get_core_ids().unwrap();
        let pollers: Vec<_> = cores.iter().take(2).map(|core| core.id).collect();
        let health = if config.contains("[health]") { "" } else { LENIENT_HEALTH };
        let text = format!("{top}pollers = {pollers:?}\n{health}{config}");
        fs::write(rig.path("ballast.toml"), text).unwrap();
        rig
    }

    pub fn started(config: &str) -> Self {
        let mut rig = Self::new(config);
        rig.start();
        rig
    }

    /// `vol0` on as many drives as it needs, and online.
    pub fn serving(layout: &str, count: usize) -> Self {
        let rig = Self::started(&(drives(count) + &volume(layout, count)));
        rig.await_volume("vol0", VolumeState::Online);
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn edit_config(&self, from: &str, to: &str) {
        fs::write(self.path("ballast.toml"), self.read("ballast.toml").replace(from, to)).unwrap();
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(line.split_whitespace()).current_dir(&self.folder).stdin(Stdio::null());
        command.env_remove("BALLAST_CONFIG").env_remove("NOTIFY_SOCKET");
        if self.path("ballast.toml").exists() {
            command.env("BALLAST_CONFIG", "ballast.toml");
        }
        command
    }

    pub fn start(&mut self) {
        self.start_with(self.command("serve"));
    }

    /// Its output goes to the files `out` and `log`.
    pub fn start_with(&mut self, mut serve: Command) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        serve.stdout(File::create(self.path("out")).unwrap()).stderr(log);
        self.server = Some(serve.spawn().unwrap());
        wait_for("the appliance to start", || {
            assert_eq!(self.server.as_mut().unwrap().try_wait().unwrap(), None);
            self.read("out").ends_with('\n').then_some(())
        });
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.server.as_ref().unwrap())
    }

    fn end(&mut self, signal: Signal) -> ExitStatus {
        kill_process(self.pid(), signal).unwrap();
        let server = self.server.as_mut().unwrap();
        let status = wait_for("the appliance to end", || server.try_wait().unwrap());
        self.server = None;
        status
    }

    pub fn stop(&mut self) {
        assert!(self.end(Signal::TERM).success());
    }

    pub fn crash(&mut self) {
        self.end(Signal::KILL);
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let Outcome { code, out, err } = outcome(&mut self.command(line));
        assert_eq!(code, 0, "ballast {line}: {out}{err}");
        out
    }

    /// The command must succeed, and print these words.
    #[track_caller]
    pub fn says(&self, line: &str, words: &str) {
        let out = self.ok(line);
        assert!(out.contains(words), "ballast {line}: {out}");
    }

    /// The command must end with this status, and a complaint that has these words.
    #[track_caller]
    pub fn fails(&self, line: &str, status: i32, words: &str) {
        let Outcome { code, out, err } = outcome(&mut self.command(line));
        assert!(code == status && err.contains(words), "ballast {line} gave {code}: {out}{err}");
    }

    #[track_caller]
    pub fn json<T: DeserializeOwned>(&self, line: &str) -> T {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    pub fn status(&self) -> Status {
        self.json("status")
    }

    pub fn events(&self) -> Vec<Event> {
        self.ok("events --json").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn address(&self) -> SocketAddr {
        self.status().listen[0]
    }

    pub fn uri(&self, volume: &str) -> TcpUri {
        TcpUri::new("127.0.0.1", self.address().port(), &self.volume(volume).nqn)
    }

    pub fn volume(&self, name: &str) -> VolumeStatus {
        self.status().volumes.into_iter().find(|volume| volume.name == name).unwrap()
    }

    pub fn drive(&self, name: &str) -> DriveStatus {
        self.status().drives.into_iter().find(|drive| drive.name == name).unwrap()
    }

    /// The drives that a volume is on, in the order of its members.
    pub fn members(&self, volume: &str) -> Vec<String> {
        self.volume(volume).members.into_iter().map(|member| member.drive).collect()
    }

    /// Waits for that state, with no rebuild under way.
    pub fn await_volume(&self, name: &str, state: VolumeState) -> VolumeStatus {
        wait_for(&format!("{name} to be {state:?}"), || {
            let mut volumes = self.status().volumes.into_iter();
            volumes.find(|now| now.name == name && now.state == state && now.rebuild.is_none())
        })
    }

    pub fn await_drive(&self, name: &str, state: DriveState) -> DriveStatus {
        wait_for(&format!("{name} to be {state}"), || {
            Some(self.drive(name)).filter(|now| now.state == state)
        })
    }

    pub fn unplug(&self, drive: &str) {
        self.ok(&format!("fault {drive} --unplug"));
        wait_for("the drive to be missed", || (!self.drive(drive).state.is_open()).then_some(()));
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the appliance's log\n{}", self.read("log"));
        }
        if let Some(mut server) = self.server.take() {
            let _ = server.kill();
            let _ = server.wait();
        }
    }
}
