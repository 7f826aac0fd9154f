//! The machine's cores, and which of them get a poller when the config does not say.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use drivers::{DriveUri, PciDevice};

/// Each poller costs its buffers, a queue on every drive and a ring to every other poller, so there
/// is one for each drive, within these limits. The least leaves room for drives that are added.
const LEAST_POLLERS: usize = 4;
const MOST_POLLERS: usize = 16;

/// A core as the kernel numbers them, which may be one thread of a physical core.
#[derive(Clone, Copy)]
pub struct Core {
    pub id: usize,
    pub node: usize,
    /// The first thread of its physical core.
    pub physical: usize,
}

impl Core {
    /// What sysfs does not say is taken to be as on a machine with one node and no threads.
    pub fn numbered(id: usize) -> Self {
        let folder = Path::new("/sys/devices/system/cpu").join(format!("cpu{id}"));
        let node = fs::read_dir(&folder)
            .into_iter()
            .flatten()
            .flatten()
            .find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok());
        let physical = first_number(&folder.join("topology/thread_siblings_list"));
        Self { id, node: node.unwrap_or(0), physical: physical.unwrap_or(id) }
    }
}

/// The number at the start of a file in sysfs. A -1 there means that there is none.
fn first_number(file: &Path) -> Option<usize> {
    fs::read_to_string(file).ok()?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The cores that this process may run on.
pub(super) fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}

/// The NUMA node that a local drive is attached to, if it is a device and the machine says.
pub(super) fn node_of(uri: &DriveUri) -> Option<usize> {
    match uri {
        DriveUri::Pci(address) => PciDevice::new(address).numa_node(),
        // Other paths are not looked at, because their file system may never answer.
        DriveUri::File(path) if path.starts_with("/dev") => {
            let name = path.canonicalize().ok()?.file_name()?.to_owned();
            let device = Path::new("/sys/class/block").join(name).canonicalize().ok()?;
            device.ancestors().find_map(|folder| first_number(&folder.join("numa_node")))
        }
        _ => None,
    }
}

/// Chooses up to `most` cores for pollers, given the node of each drive where that is known.
///
/// Half of a large machine is left to the kernel, which does the network's work. A poller spins, so
/// it gets a physical core of its own while there is one. After that, pollers go to the drives'
/// nodes, in proportion to their drives, and else keep to the node of the control core.
pub(super) fn choose(
    cores: &[Core],
    control: Core,
    drives: &[Option<usize>],
    most: usize,
) -> Vec<usize> {
    let room = (cores.len() / 2).max(LEAST_POLLERS - 1);
    let count = drives.len().clamp(LEAST_POLLERS, MOST_POLLERS).min(room).min(most);
    let mut chosen: Vec<Core> = Vec::new();
    for _ in 0..count {
        let taken = || chosen.iter().chain([&control]);
        let drawbacks = |core: &&Core| {
            let is_shared = taken().any(|other| other.physical == core.physical);
            let pollers = chosen.iter().filter(|other| other.node == core.node).count();
            let attached = drives.iter().filter(|&&node| node == Some(core.node)).count();
            let crowding = (1000 * pollers).checked_div(attached).unwrap_or(usize::MAX);
            (
                is_shared,
                core.physical == control.physical,
                crowding,
                core.node != control.node,
                core.id,
            )
        };
        let free = cores.iter().filter(|core| taken().all(|other| other.id != core.id));
        let best = free.min_by_key(drawbacks).copied();
        chosen.extend(best);
    }
    let mut ids: Vec<usize> = chosen.iter().map(|core| core.id).collect();
    ids.sort_unstable();
    if ids.is_empty() { vec![control.id] } else { ids }
}

/// Says what [`choose`] chose, and from what.
pub(super) fn explain(pollers: &[usize], cores: &[Core], drives: usize) -> String {
    let counted =
        |count: usize, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
    let nodes = cores.iter().map(|core| core.node).collect::<BTreeSet<_>>().len();
    format!(
        "chose pollers = {pollers:?} for {}, {} and {}",
        counted(drives, "drive"),
        counted(cores.len(), "core"),
        counted(nodes, "NUMA node")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Numbered as on x86: the first thread of every physical core, and then the second.
    fn machine(count: usize, nodes: usize, threads: usize) -> Vec<Core> {
        let physical_cores = count / threads;
        let core = |id| {
            let physical = id % physical_cores;
            Core { id, node: physical * nodes / physical_cores, physical }
        };
        (0..count).map(core).collect()
    }

    fn chosen(cores: &[Core], drives: &[Option<usize>]) -> Vec<usize> {
        choose(cores, cores[cores.len() - 1], drives, usize::MAX)
    }

    #[test]
    fn a_small_machine_uses_every_core_but_the_control_core() {
        let pollers = [1, 2, 4].map(|count| chosen(&machine(count, 1, 1), &[None; 6]));
        assert_eq!(pollers, [vec![0], vec![0], vec![0, 1, 2]]);
    }

    #[test]
    fn pollers_follow_the_drives_to_their_nodes() {
        let cores = machine(64, 2, 2);
        assert_eq!(chosen(&cores, &[Some(0); 6]), [0, 1, 2, 3, 4, 5]);
        assert_eq!(chosen(&cores, &[None; 2]), [16, 17, 18, 19]);
        let lopsided = [[Some(0); 6], [Some(1); 6], [Some(1); 6], [Some(1); 6]].concat();
        let pollers = chosen(&cores, &lopsided);
        assert_eq!((pollers.len(), pollers.iter().filter(|&&id| id < 16).count()), (16, 4));
        let words = explain(&[3, 5], &cores, 1);
        assert_eq!(words, "chose pollers = [3, 5] for 1 drive, 64 cores and 2 NUMA nodes");
    }

    fn check(cores: &[Core], drives: &[Option<usize>]) {
        let (control, pollers) = (cores[cores.len() - 1], chosen(cores, drives));
        let what = format!("{pollers:?} of {} for {drives:?}", cores.len());
        assert_eq!(pollers.len(), drives.len().clamp(4, 16).min(cores.len() / 2), "{what}");
        assert!(pollers.is_sorted_by(|a, b| a < b) && !pollers.contains(&control.id), "{what}");
        let physical = |ids: &mut dyn Iterator<Item = usize>| -> BTreeSet<usize> {
            ids.map(|id| cores[id].physical).collect()
        };
        let used = physical(&mut pollers.iter().copied().chain([control.id]));
        assert_eq!(
            used.len(),
            physical(&mut (0..cores.len())).len().min(pollers.len() + 1),
            "{what}"
        );
        let attached: BTreeSet<usize> = drives.iter().flatten().copied().collect();
        let served: BTreeSet<usize> = pollers.iter().map(|&id| cores[id].node).collect();
        assert!(attached.is_subset(&served), "{what}");
    }

    #[test]
    fn every_machine_gets_few_pollers_on_whole_cores_near_its_drives() {
        for count in [8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256] {
            let shapes = [1, 2, 4, 8].into_iter().flat_map(|nodes| [(nodes, 1), (nodes, 2)]);
            for (nodes, threads) in shapes.filter(|(nodes, threads)| 2 * nodes * threads <= count) {
                for drives in [0, 1, 6, 12, 24, 100] {
                    let spread: Vec<_> = (0..drives).map(|drive| Some(drive % nodes)).collect();
                    for drives in [spread, vec![Some(0); drives], vec![None; drives]] {
                        check(&machine(count, nodes, threads), &drives);
                    }
                }
            }
        }
    }
}
