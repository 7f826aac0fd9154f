//! The values of single options that take more than a number or a choice.

use super::error::ValueError;
use super::sizes::Sizes;
use super::spec::{Engine, ExitScope, FileOrder, Job};
use super::value::{choice, count, per_direction, size};

#[rustfmt::skip]
const PATTERNS: &[&str] = &[
    "read", "write", "trim", "rw", "readwrite", "trimwrite", "randread", "randwrite", "randtrim",
    "randrw", "randtrimwrite",
];

const ERRORS: &[(&str, i32)] = &[
    ("EAGAIN", libc::EAGAIN),
    ("EBUSY", libc::EBUSY),
    ("EDQUOT", libc::EDQUOT),
    ("EILSEQ", libc::EILSEQ),
    ("EINVAL", libc::EINVAL),
    ("EIO", libc::EIO),
    ("ENODATA", libc::ENODATA),
    ("ENOMEM", libc::ENOMEM),
    ("ENOSPC", libc::ENOSPC),
    ("ETIMEDOUT", libc::ETIMEDOUT),
];

/// All but `pattern` mean the same here, since a block is compared with what it should hold.
#[rustfmt::skip]
const CHECKSUMS: &[&str] = &[
    "0", "none", "1", "crc32c", "crc32c-intel", "crc64", "crc32", "crc16", "crc7", "md5", "xxhash",
    "sha1", "sha256", "sha512", "sha3-224", "sha3-256", "sha3-384", "sha3-512", "meta",
    "pattern",
];

pub(super) fn block_sizes(
    job: &mut Job,
    text: &str,
    parse: fn(&str, bool) -> Result<Sizes, ValueError>,
) -> Result<(), ValueError> {
    per_direction(text, &mut job.sizes, |text| parse(text, job.decimal_units))
}

/// As in fio, a range leaves the shares of an earlier `bssplit` in force, within its bounds.
pub(super) fn set_block_range(job: &mut Job, text: &str) -> Result<(), ValueError> {
    let before = job.sizes.clone();
    block_sizes(job, text, Sizes::range)?;
    job.sizes.iter_mut().zip(&before).for_each(|(sizes, before)| sizes.keep_shares_of(before));
    Ok(())
}

pub(super) fn set_verify(job: &mut Job, text: &str) -> Result<(), ValueError> {
    let kind = choice(text, CHECKSUMS)?;
    (job.verify, job.bare_pattern) = (!matches!(kind, "0" | "none"), kind == "pattern");
    Ok(())
}

pub(super) fn set_file_order(job: &mut Job, text: &str) -> Result<(), ValueError> {
    let (order, ios) = text.split_once(':').unwrap_or((text, "1"));
    job.file_order = match choice(order, &["roundrobin", "sequential", "random"])? {
        "roundrobin" => FileOrder::RoundRobin,
        "sequential" => FileOrder::Sequential,
        _ => FileOrder::Random,
    };
    job.ios_per_file = count(ios, 1, u32::MAX.into())?;
    Ok(())
}

pub(super) fn exit_scope(text: &str) -> Result<ExitScope, ValueError> {
    Ok(match choice(text, &["group", "stonewall", "all"])? {
        "group" => ExitScope::Group,
        "stonewall" => ExitScope::Running,
        _ => ExitScope::All,
    })
}

/// Reads `READ,WRITE,VERIFY`, each a list of names or numbers with colons between them.
pub(super) fn error_lists(text: &str) -> Result<[Vec<i32>; 3], ValueError> {
    let number = |word: &str| {
        let named = ERRORS.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        let numeric = || word.parse().ok().map(i32::saturating_abs);
        named.map(|&(_, number)| number).or_else(numeric).ok_or(ValueError::Errors)
    };
    let mut lists: [Vec<i32>; 3] = Default::default();
    for (index, list) in text.split(',').enumerate() {
        let words = list.split(':').map(str::trim).filter(|word| !word.is_empty());
        *lists.get_mut(index).ok_or(ValueError::Errors)? =
            words.map(number).collect::<Result<_, _>>()?;
    }
    Ok(lists)
}

/// A number above 0 and below `limit`, or up to it if `inclusive`.
pub(super) fn fraction(text: &str, limit: u32, inclusive: bool) -> Result<f64, ValueError> {
    let fits = |&n: &f64| n > 0.0 && (n < f64::from(limit) || (inclusive && n == f64::from(limit)));
    text.trim_end_matches('%').parse().ok().filter(fits).ok_or(ValueError::Fraction { limit })
}

pub(super) fn engine(text: &str) -> Result<Engine, ValueError> {
    let queued = ["libaio", "io_uring", "posixaio"];
    let synchronous = ["sync", "psync", "vsync", "pvsync", "pvsync2"];
    Ok(match choice(text, &[&queued[..], &synchronous, &["null"]].concat())? {
        "null" => Engine::Null,
        name if queued.contains(&name) => Engine::Queued,
        _ => Engine::Synchronous,
    })
}

pub(super) fn tolerated(text: &str) -> Result<[bool; 3], ValueError> {
    let kind = choice(text, &["none", "0", "read", "write", "io", "verify", "all", "1"])?;
    let covering = [&["read", "io"][..], &["write", "io"], &["verify"]];
    Ok(covering.map(|kinds| kinds.contains(&kind) || matches!(kind, "all" | "1")))
}

pub(super) fn percentiles(text: &str) -> Result<Vec<f64>, ValueError> {
    let one = |part: &str| part.trim().parse().ok().filter(|&p| p > 0.0 && p <= 100.0);
    let list = text.split(':').map(one).collect::<Option<Vec<f64>>>();
    let mut list = (list.filter(|list| list.len() <= 20)).ok_or(ValueError::Percentiles)?;
    list.sort_by(f64::total_cmp);
    Ok(list)
}

/// A sequential pattern may name how many bytes to skip after each I/O, as in `write:4k`.
/// A negative number steps back.
pub(super) fn set_pattern(job: &mut Job, text: &str) -> Result<(), ValueError> {
    let skipping = text.split_once(':').filter(|(pattern, _)| !pattern.contains("rand"));
    let (pattern, skip) = skipping.unwrap_or((text, "0"));
    job.rw = choice(pattern, PATTERNS)?.replace("readwrite", "rw");
    let (sign, skip) = skip.trim().strip_prefix('-').map_or((1, skip), |back| (-1, back));
    job.skip = sign * size(skip, job.decimal_units)? as i64;
    Ok(())
}
