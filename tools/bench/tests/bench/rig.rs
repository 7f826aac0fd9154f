//! A way to run the command, and a RAM drive that shows and changes the commands that it gets.

use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process;
use std::sync::{Arc, Mutex};

use ballast_bench::Args;
use clap::{CommandFactory, Parser};
use drivers::{
    Command, Completion, Drive, DriveError, DriveInfo, DriveUri, Nanos, Op, OpenOptions, Queue,
};
use hugepages::Arena;
use serde_json::Value;
use tempfile::TempDir;

pub const SIZE: u64 = 64 << 20;

#[derive(Parser)]
pub struct Cli {
    #[command(subcommand)]
    command: Subcommand,
    #[arg(short, long, global = true)]
    config: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    Bench(Args),
}

/// Sees each command first. If it returns false, the command succeeds without being done.
pub type Hook = Box<dyn FnMut(&mut Command) -> bool + Send>;

#[derive(Default)]
pub struct Tap {
    pub seen: Vec<(Op, u64, u32)>,
    pub hook: Option<Hook>,
}

pub struct Rig {
    pub folder: TempDir,
    pub drive: Arc<dyn Drive>,
    pub tap: Arc<Mutex<Tap>>,
}

impl Rig {
    pub fn new() -> Self {
        let options = OpenOptions { arena: Arena::new(1).unwrap(), size: Some(SIZE), queues: 1 };
        let (inner, tap) = (drivers::open(&DriveUri::Ram, &options).unwrap(), Arc::default());
        let drive = Arc::new(Tapped { inner, tap: Arc::clone(&tap) });
        Self { folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), drive, tap }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn save(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// Returns the report as it was written. `@` stands for the rig's folder.
    pub fn output(&self, line: &str) -> Result<String, Box<dyn Error>> {
        let words = format!("ballast bench --output=@report.json {line}");
        let folder = self.path("").display().to_string();
        let words: Vec<_> =
            words.split_whitespace().map(|w| w.replace('@', &folder).into()).collect();
        let cli = Cli::try_parse_from(ballast_bench::with_two_dashes(Cli::command(), words))?;
        let Subcommand::Bench(args) = cli.command;
        ballast_bench::run(args, &|_, _| Ok(self.drive.clone()))?;
        Ok(fs::read_to_string(self.path("report.json")).unwrap_or_default())
    }

    pub fn command(&self, line: &str) -> Result<Value, Box<dyn Error>> {
        Ok(self.output(&format!("--json {line}"))?.parse()?)
    }

    /// Runs on the rig's drive.
    pub fn run(&self, line: &str) -> Result<Value, Box<dyn Error>> {
        self.command(&format!("--config=none --volume=tapped {line}"))
    }

    pub fn report(&self) -> Value {
        serde_json::from_slice(&fs::read(self.path("report.json")).unwrap()).unwrap()
    }

    pub fn hook(&self, hook: impl FnMut(&mut Command) -> bool + Send + 'static) {
        self.tap.lock().unwrap().hook = Some(Box::new(hook));
    }

    pub fn take_seen(&self) -> Vec<(Op, u64, u32)> {
        std::mem::take(&mut self.tap.lock().unwrap().seen)
    }

    /// Runs another program in the rig's folder, and returns its output.
    pub fn tool(&self, program: &str, args: &[&str]) -> String {
        let output = process::Command::new(program).args(args).current_dir(&self.folder).output();
        let output = output.unwrap_or_else(|error| panic!("this test needs {program}: {error}"));
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(result: Result<T, Box<dyn Error>>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

/// A note of the report has these words.
#[track_caller]
pub fn assert_notes(report: &Value, words: &str) {
    assert!(report["notes"].to_string().contains(words), "{}", report["notes"]);
}

struct Tapped<T> {
    inner: T,
    tap: Arc<Mutex<Tap>>,
}

impl Drive for Tapped<Arc<dyn Drive>> {
    fn info(&self) -> DriveInfo {
        self.inner.info()
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        Ok(Box::new(Tapped { inner: self.inner.open_queue()?, tap: self.tap.clone() }))
    }

    fn reset(&self) -> Result<(), DriveError> {
        self.inner.reset()
    }
}

impl Queue for Tapped<Box<dyn Queue>> {
    fn depth(&self) -> usize {
        16
    }

    fn submit(&mut self, mut command: Command, now: Nanos) {
        let tap = &mut *self.tap.lock().unwrap();
        tap.seen.push((command.op, command.offset, command.len));
        if tap.hook.as_mut().is_some_and(|hook| !hook(&mut command)) {
            command.op = Op::Flush;
        }
        self.inner.submit(command, now);
    }

    fn kick(&mut self) {}

    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        self.inner.poll(now, done);
    }
}
