//! A way to run the command, and a RAM drive that shows and changes the commands that it gets.

use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process;
use std::sync::{Arc, Mutex};

use ballast_bench::Args;
use clap::Parser;
use drivers::{
    Command, Completion, Drive, DriveError, DriveInfo, DriveUri, Nanos, Op, OpenOptions, Queue,
};
use hugepages::Arena;
use serde_json::Value;
use tempfile::TempDir;

pub const SIZE: u64 = 64 << 20;

#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    args: Args,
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

    /// `@` stands for the rig's folder.
    pub fn command(&self, line: &str) -> Result<Value, Box<dyn Error>> {
        let words = format!("bench --json --output=@report.json {line}");
        let folder = self.path("").display().to_string();
        let cli =
            Cli::try_parse_from(words.split_whitespace().map(|word| word.replace('@', &folder)));
        let args = cli?.args;
        ballast_bench::run(args, &|_, _| Ok(self.drive.clone()))?;
        Ok(self.report())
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

    /// Runs another program in the rig's folder. Returns its output, unless it is not installed.
    pub fn tool(&self, program: &str, args: &[&str]) -> Option<String> {
        let output = process::Command::new(program).args(args).current_dir(&self.folder).output();
        let output = output.inspect_err(|error| eprintln!("skipped: {program}: {error}")).ok()?;
        assert!(output.status.success(), "{output:?}");
        Some(String::from_utf8(output.stdout).unwrap())
    }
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
