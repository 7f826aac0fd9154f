//! What is refused or remarked on when a job's options, or a run's jobs, are taken together.

use std::collections::BTreeSet;

use super::error::{Blamed, Conflict};
use super::sizes::Sizes;
use super::spec::{Direction, Engine, Job};
use super::{steady, unsupported};

pub(super) fn conflict(job: &Job) -> Option<Conflict> {
    let (write, trim) = (Direction::Write as usize, Direction::Trim as usize);
    let is_below = |rates: [u64; 3], least: [u64; 3]| {
        rates.into_iter().zip(least).any(|(rate, least)| rate > 0 && rate < least)
    };
    let has_one_size = job.smallest_block() == job.largest_block();
    let conflicts = [
        (job.time_based && job.runtime == 0, Conflict::NoRuntime),
        (job.verify_only && !job.verify, Conflict::NoVerify),
        (job.verify && job.directions() == [Direction::Trim], Conflict::VerifiedTrim),
        (job.verify_only && job.directions().len() > 1 && job.is_rated(), Conflict::RatedMix),
        (job.verify_only && !job.repeatable && job.seed.is_none(), Conflict::NotRepeatable),
        (job.bare_pattern && job.verify_pattern.is_none(), Conflict::NoPattern),
        (job.verify && job.shapes_data(), Conflict::VerifiedBuffers),
        (job.trims_first() && job.sizes[write] != job.sizes[trim], Conflict::TrimSize),
        (job.strided == Some(true) && job.zone_size == 0, Conflict::NoZoneSize),
        (job.strided == Some(false) && job.zone_size > 0, Conflict::ZonesOff),
        (job.zone_len().is_some_and(|len| len < job.least_range()), Conflict::SmallZone),
        (job.sprandom && (job.rw != "randwrite" || !has_one_size), Conflict::Preconditioning),
        (is_below(job.rate, job.rate_min), Conflict::RateBelowMinimum),
        (is_below(job.rate_iops, job.rate_iops_min), Conflict::RateBelowMinimum),
        (job.steady.samples() > steady::MAX_SAMPLES, Conflict::SteadyWindow(steady::MAX_SAMPLES)),
    ];
    conflicts.into_iter().find_map(|(found, conflict)| found.then_some(conflict))
}

pub(crate) fn check_together(jobs: &[Job]) -> Result<(), Blamed<Conflict>> {
    for (index, job) in jobs.iter().enumerate() {
        let earlier = &jobs[..index];
        if let Some(name) = &job.wait_for
            && earlier.iter().all(|other| other.name != *name)
        {
            return Err(job.blame(Conflict::NothingToWaitFor(name.clone())));
        }
        if let Some(before) = earlier.last().filter(|_| !job.stonewall && !job.new_group)
            && job.group_reporting
            && job.steady != before.steady
            && job.steady.active().or(before.steady.active()).is_some()
        {
            return Err(job.blame(Conflict::SteadyGroup));
        }
    }
    Ok(())
}

/// Where the jobs will depart from what they seem to ask.
pub(crate) fn notes(jobs: &[Job]) -> Vec<String> {
    let keys = jobs.iter().flat_map(|job| &job.settings).map(|setting| setting.key);
    let ignored: BTreeSet<&str> = keys.filter(|key| unsupported::is_ignored(key)).collect();
    let ignored = Vec::from_iter(ignored).join(", ");
    let ignored = (!ignored.is_empty()).then(|| format!("these have no effect here: {ignored}"));
    ignored.into_iter().chain(jobs.iter().flat_map(remarks)).collect()
}

fn remarks(job: &Job) -> Vec<String> {
    let fixed = job.settings.iter().rfind(|setting| setting.key == "bs");
    let fixed = fixed.and_then(|setting| Sizes::fixed(&setting.value, job.decimal_units).ok());
    let is_overruled = |fixed| job.directions().iter().all(|&d| job.sizes[d as usize] != fixed);
    let remarks = [
        (
            fixed.is_some_and(is_overruled),
            "bs is not used: as in fio, bssplit and bsrange win wherever they stand",
        ),
        (
            job.engine == Engine::Null && job.filename.is_some(),
            "with ioengine=null, filename is not used",
        ),
        (
            job.steady.criterion.is_some() != (job.steady.duration > 0),
            "no steady state is looked for: that takes both steadystate and ss_dur",
        ),
        (job.verify_pattern.is_some() && !job.verify, "verify is off, so no pattern is written"),
        (job.is_set("exit_what") && !job.exit_all, "exit_what has no effect without exitall"),
        (
            job.is_set("nrfiles") && job.file_count > 1 && job.filename.is_some(),
            "nrfiles is not used: filename lists the files",
        ),
    ];
    let absent = &job.absent_nodes;
    let absent = (!absent.is_empty()).then(|| format!("NUMA nodes {absent:?} have no cores here"));
    let found = remarks.into_iter().filter(|remark| remark.0).map(|remark| remark.1.to_owned());
    found.chain(absent).map(|remark| job.blame(remark).to_string()).collect()
}
