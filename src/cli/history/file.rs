//! `history.jsonl`: one change a line, oldest first.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::api::Change;
use crate::descriptors::with_spare;

/// How many changes are kept. The file is cut back to these when it has twice as many.
pub const KEPT: usize = 1000;
const NAME: &str = "history.jsonl";
const DRAFT: &str = "history.jsonl.new";
/// More than a file that was written here can hold.
const MAX_BYTES: u64 = 32 << 20;

/// The changes that are kept. A line that a crash has cut short is passed over.
pub fn read(state_dir: &Path) -> io::Result<Vec<Change>> {
    let mut bytes = Vec::new();
    with_spare(|| File::open(state_dir.join(NAME)))?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    let lines = bytes.rsplit(|&byte| byte == b'\n');
    let mut changes: Vec<_> =
        lines.filter_map(|line| serde_json::from_slice(line).ok()).take(KEPT).collect();
    changes.reverse();
    Ok(changes)
}

pub struct Writer {
    state_dir: PathBuf,
    /// `None` unless the file is known to end in a whole line, and to lack no earlier change.
    lines: Option<usize>,
}

impl Writer {
    pub fn new(state_dir: PathBuf) -> Self {
        Self { state_dir, lines: None }
    }

    /// Makes `kept` durable, of which the last `new` have not been given before.
    pub fn save(&mut self, kept: &[Change], new: usize) -> io::Result<()> {
        let lines = self.lines.take().map(|lines| lines + new);
        if let Some(lines) = lines.filter(|&lines| lines < 2 * KEPT && new <= kept.len()) {
            self.write(NAME, File::options().append(true), &kept[kept.len() - new..])?;
            self.lines = Some(lines);
        } else {
            self.write(DRAFT, File::options().write(true).create(true).truncate(true), kept)?;
            fs::rename(self.state_dir.join(DRAFT), self.state_dir.join(NAME))?;
            with_spare(|| File::open(&self.state_dir))?.sync_all()?;
            self.lines = Some(kept.len());
        }
        Ok(())
    }

    fn write(&self, name: &str, options: &fs::OpenOptions, changes: &[Change]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for change in changes {
            serde_json::to_writer(&mut bytes, change)?;
            bytes.push(b'\n');
        }
        let mut file = with_spare(|| options.open(self.state_dir.join(name)))?;
        file.write_all(&bytes)?;
        file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_stays_bounded_and_a_torn_line_costs_only_itself() {
        let folder = tempfile::tempdir().unwrap();
        let change = |unix_ms| Change {
            unix_ms,
            by: None,
            what: "test".into(),
            params: serde_json::Value::Null,
            message: String::new(),
            failed: false,
        };
        let (all, path): (Vec<_>, _) = ((0..5000).map(change).collect(), folder.path().join(NAME));
        let mut writer = Writer::new(folder.path().into());
        for end in (500..=5000).step_by(500) {
            let kept = &all[usize::saturating_sub(end, KEPT)..end];
            writer.save(kept, 500).unwrap();
            assert_eq!(read(folder.path()).unwrap(), kept);
            assert!(fs::read_to_string(&path).unwrap().lines().count() < 2 * KEPT);
        }
        File::options().append(true).open(&path).unwrap().write_all(b"{\"unix_ms\":").unwrap();
        assert_eq!(read(folder.path()).unwrap(), all[5000 - KEPT..]);
    }
}
