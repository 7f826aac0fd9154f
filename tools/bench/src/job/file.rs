//! fio's job files: sections, comments, includes and variables.

use std::path::Path;

use super::options::{FLAG, Honoured, MAX_THREADS, OPTIONS};
use super::{Job, unsupported};
use crate::text;

const MAX_INCLUDES: usize = 16;
const MAX_LINE: usize = 4096;
const MAX_SETTINGS: usize = 4096;

/// One `key=value`, under the option's main name.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub(crate) key: &'static str,
    /// Empty for a bare flag.
    pub(crate) value: String,
    pub(crate) global: bool,
    /// Where it was written.
    origin: String,
}

fn honoured(key: &str) -> Option<&'static Honoured> {
    OPTIONS.iter().find(|option| option.names.contains(&key))
}

impl Setting {
    pub(crate) fn new(key: &str, value: &str, origin: &str) -> Result<Self, String> {
        let wanted = key.to_ascii_lowercase();
        let known = (honoured(&wanted).map(|option| option.names[0]))
            .or_else(|| unsupported::names().find(|&name| name == wanted));
        let Some(key) = known else {
            let names = OPTIONS.iter().flat_map(|option| option.names).copied();
            let advice = match text::nearest(key, names.chain(unsupported::names())) {
                Some(right) => format!("did you mean `{right}`?"),
                None => "`ballast bench --help` lists them".into(),
            };
            return Err(format!("{origin}: {key:?} is not a supported option; {advice}"));
        };
        Ok(Self { key, value: value.into(), global: false, origin: origin.into() })
    }

    pub(super) fn apply(&self, job: &mut Job) -> Result<(), String> {
        let Self { key, value, origin, .. } = self;
        let given = if value.is_empty() { "1" } else { value };
        match honoured(key) {
            // A log with no prefix takes the job's name.
            Some(option) if key.ends_with("_log") => (option.set)(job, value),
            Some(option) if value.is_empty() && option.value != FLAG => {
                Err(format!("it needs a value: {key}={}", option.value))
            }
            Some(option) => (option.set)(job, given),
            None if unsupported::is_harmless(key, given) => Ok(()),
            None => {
                Err("this fio option is not supported, and would change the result; remove it"
                    .into())
            }
        }
        .map_err(|why| format!("{origin}: {key}={}: {why}", value.escape_debug()))
    }
}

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
    pub(crate) fn start(&mut self, name: &str) -> Result<(), String> {
        self.in_job = !name.eq_ignore_ascii_case("global");
        if self.in_job {
            if self.jobs.len() == MAX_THREADS {
                return Err(format!("there may be at most {MAX_THREADS} jobs"));
            }
            self.jobs.push((name.into(), self.globals.clone()));
        }
        Ok(())
    }

    pub(crate) fn add(&mut self, setting: Setting) -> Result<(), String> {
        let global = !self.in_job;
        let list = match self.jobs.last_mut() {
            Some((_, settings)) if self.in_job => settings,
            _ => &mut self.globals,
        };
        if list.len() == MAX_SETTINGS {
            return Err(format!("{}: a job may have {MAX_SETTINGS} options", setting.origin));
        }
        // A repeated option replaces itself, unless it may set only some directions.
        list.retain(|old| {
            old.key != setting.key || old.global != global || setting.value.contains(',')
        });
        list.push(Setting { global, ..setting });
        Ok(())
    }

    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let mut sections = Self::default();
        sections.include(path, false)?;
        if sections.jobs.is_empty() {
            return Err(format!(
                "{}: there is no job; add a section such as [job]",
                path.display()
            ));
        }
        Ok(sections)
    }

    fn include(&mut self, path: &Path, mut in_section: bool) -> Result<(), String> {
        let text = text::read(path).map_err(|why| format!("{}: {why}", path.display()))?;
        for (index, line) in text.lines().enumerate() {
            let origin = format!("{}:{}", path.display(), index + 1);
            let here = |why: String| format!("{origin}: {why}");
            let line = expand(line.split([';', '#']).next().unwrap_or_default()).map_err(here)?;
            let line = line.trim();
            if let Some(header) = line.strip_prefix('[') {
                let name = header.strip_suffix(']').ok_or_else(|| here("a ] is missing".into()))?;
                self.start(name.trim()).map_err(here)?;
                in_section = true;
            } else if let Some(other) = line.strip_prefix("include ") {
                self.includes += 1;
                if self.includes > MAX_INCLUDES {
                    return Err(here(format!("there may be at most {MAX_INCLUDES} includes")));
                }
                self.include(&path.with_file_name(other.trim()), in_section)?;
            } else if !line.is_empty() {
                if !in_section {
                    return Err(here("this is outside any section; put [global] above it".into()));
                }
                let (key, value) = line.split_once('=').unwrap_or((line, ""));
                let value = value.trim();
                let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
                self.add(Setting::new(key.trim(), unquoted.unwrap_or(value), &origin)?)?;
            }
        }
        Ok(())
    }
}

/// Replaces `${NAME}` from the environment, and fio's three keywords.
fn expand(line: &str) -> Result<String, String> {
    let (mut expanded, mut rest) = (String::new(), line);
    while let Some((before, after)) = rest.split_once("${").filter(|_| expanded.len() <= MAX_LINE) {
        let name;
        (name, rest) = after.split_once('}').ok_or("a } is missing")?;
        let value = std::env::var(name).map_err(|_| format!("set the variable {name:?}"))?;
        expanded.extend([before, &value]);
    }
    expanded.push_str(rest);
    if expanded.len() > MAX_LINE {
        return Err(format!("a line may have {MAX_LINE} bytes"));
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
