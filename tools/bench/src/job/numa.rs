//! The machine's NUMA nodes, as sysfs shows them.

use super::error::ValueError;
use super::value;

fn list(file: &str) -> Vec<usize> {
    let text = std::fs::read_to_string(format!("/sys/devices/system/node/{file}"));
    text.ok().and_then(|text| value::cpus(text.trim()).ok()).unwrap_or_default()
}

pub(super) fn has_one_node() -> bool {
    list("online").len() <= 1
}

/// The cores of the nodes that `text` lists, and the listed nodes that have none.
pub(super) fn cores(text: &str) -> Result<(Vec<usize>, Vec<usize>), ValueError> {
    let nodes = if text.eq_ignore_ascii_case("all") { list("has_cpu") } else { value::cpus(text)? };
    let (mut cores, mut absent) = (Vec::new(), Vec::new());
    for node in nodes {
        let own = list(&format!("node{node}/cpulist"));
        absent.extend(own.is_empty().then_some(node));
        cores.extend(own);
    }
    if cores.is_empty() { Err(ValueError::NoSuchNode) } else { Ok((cores, absent)) }
}
