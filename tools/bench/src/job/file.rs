//! fio's job files: sections, comments, includes and variables.

use std::path::Path;

use super::error::{JobError, LineError};
use super::options::MAX_THREADS;
use super::spec::Setting;
use crate::text;

const MAX_INCLUDES: usize = 16;
const MAX_LINE: usize = 4096;
const MAX_SETTINGS: usize = 4096;

/// Jobs as they are collected, from a file or the command line.
#[derive(Default)]
pub(crate) struct Sections {
    pub(crate) globals: Vec<Setting>,
    /// Each has a copy of the globals that came before it.
    pub(crate) jobs: Vec<(String, Vec<Setting>)>,
    in_job: bool,
    includes: usize,
}

impl Sections {
    pub(crate) fn start(&mut self, name: &str) -> Result<(), LineError> {
        self.in_job = !name.eq_ignore_ascii_case("global");
        if self.in_job {
            if self.jobs.len() == MAX_THREADS {
                return Err(LineError::TooManyJobs { limit: MAX_THREADS });
            }
            self.jobs.push((name.into(), self.globals.clone()));
        }
        Ok(())
    }

    pub(crate) fn add(&mut self, setting: Setting) -> Result<(), JobError> {
        let global = !self.in_job;
        let list = match self.jobs.last_mut() {
            Some((_, settings)) if self.in_job => settings,
            _ => &mut self.globals,
        };
        if list.len() == MAX_SETTINGS {
            let cause = LineError::TooManyOptions { limit: MAX_SETTINGS };
            return Err(JobError::Line { origin: setting.origin, cause });
        }
        // A repeated option replaces itself, unless it may set only some directions.
        list.retain(|old| {
            old.key != setting.key || old.global != global || setting.value.contains(',')
        });
        list.push(Setting { global, ..setting });
        Ok(())
    }

    pub(crate) fn read(path: &Path) -> Result<Self, JobError> {
        let mut sections = Self::default();
        sections.include(path, false)?;
        if sections.jobs.is_empty() {
            return Err(JobError::NoJob { path: path.into() });
        }
        Ok(sections)
    }

    fn include(&mut self, path: &Path, mut in_section: bool) -> Result<(), JobError> {
        let text = text::load(path).map_err(|cause| JobError::File { path: path.into(), cause })?;
        for (index, line) in text.lines().enumerate() {
            let origin = format!("{}:{}", path.display(), index + 1);
            let here = |cause| JobError::Line { origin: origin.clone(), cause };
            let line = expand(line.split([';', '#']).next().unwrap_or_default()).map_err(here)?;
            let line = line.trim();
            if let Some(header) = line.strip_prefix('[') {
                let name =
                    header.strip_suffix(']').ok_or_else(|| here(LineError::Unclosed(']')))?;
                self.start(name.trim()).map_err(here)?;
                in_section = true;
            } else if let Some(other) = line.strip_prefix("include ") {
                self.includes += 1;
                if self.includes > MAX_INCLUDES {
                    return Err(here(LineError::TooManyIncludes { limit: MAX_INCLUDES }));
                }
                self.include(&path.with_file_name(other.trim()), in_section)?;
            } else if !line.is_empty() {
                if !in_section {
                    return Err(here(LineError::OutsideSection));
                }
                let (key, value) = line.split_once('=').unwrap_or((line, ""));
                let (key, value) = (key.trim(), value.trim());
                let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
                // In a pattern, quotes tell text from numbers.
                let unquoted = unquoted.filter(|_| !key.to_ascii_lowercase().ends_with("_pattern"));
                self.add(Setting::new(key, unquoted.unwrap_or(value), &origin)?)?;
            }
        }
        Ok(())
    }
}

/// Replaces `${NAME}` from the environment, and fio's three keywords.
fn expand(line: &str) -> Result<String, LineError> {
    let (mut expanded, mut rest) = (String::new(), line);
    while let Some((before, after)) = rest.split_once("${").filter(|_| expanded.len() <= MAX_LINE) {
        let name;
        (name, rest) = after.split_once('}').ok_or(LineError::Unclosed('}'))?;
        let value = std::env::var(name).map_err(|_| LineError::UnsetVariable(name.into()))?;
        expanded.extend([before, &value]);
    }
    expanded.push_str(rest);
    if expanded.len() > MAX_LINE {
        return Err(LineError::TooLong { limit: MAX_LINE });
    }
    if !expanded.contains('$') {
        return Ok(expanded);
    }
    // SAFETY: `sysconf` takes no pointers.
    let system = |name| unsafe { libc::sysconf(name) };
    let page = system(libc::_SC_PAGESIZE);
    Ok(expanded
        .replace("$pagesize", &page.to_string())
        .replace("$mb_memory", &((system(libc::_SC_PHYS_PAGES) * page) >> 20).to_string())
        .replace("$ncpus", &system(libc::_SC_NPROCESSORS_ONLN).to_string()))
}
