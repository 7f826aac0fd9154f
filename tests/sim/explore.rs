//! Runs random seeds on every core for a given time, and prints those that fail.
//! `tools/explore` builds and starts it.

use std::panic::catch_unwind;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::storm::{self, Tally};
use crate::{number, pair};

#[derive(Default)]
struct Findings {
    storms: u64,
    tally: Tally,
    pairs: u64,
    takeovers: u64,
    failures: u64,
}

impl Findings {
    fn try_seed(findings: &Mutex<Self>, seed: u64, two_nodes: bool) -> bool {
        if two_nodes {
            let Ok(takeovers) = catch_unwind(|| pair::run(seed, false)) else { return false };
            let findings = &mut *findings.lock().unwrap();
            (findings.pairs, findings.takeovers) =
                (findings.pairs + 1, findings.takeovers + takeovers);
        } else {
            let Ok(tally) = catch_unwind(|| storm::run(seed, None)) else { return false };
            let findings = &mut *findings.lock().unwrap();
            findings.storms += 1;
            findings.tally += tally;
        }
        true
    }
}

#[test]
#[ignore = "takes as long as it is told to; tools/explore runs it"]
fn explore() {
    let variable = |name| std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"));
    let span: Duration = humantime::parse_duration(&variable("SIM_TIME"))
        .unwrap_or_else(|error| panic!("the time is not one such as 90s or 10m: {error}"));
    let (kinds, began) = (variable("SIM_KINDS"), Instant::now());
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    let findings = Mutex::<Findings>::default();
    let work = || {
        while began.elapsed() < span {
            let seed = fastrand::u64(..1 << 48);
            let two_nodes = kinds == "pairs" || (kinds != "storms" && fastrand::u8(..4) == 0);
            if !Findings::try_seed(&findings, seed, two_nodes) {
                let findings = &mut *findings.lock().unwrap();
                findings.failures += 1;
                let (time, cuts) = (began.elapsed(), findings.tally.power_cuts);
                println!("FAILED seed {seed}, after {time:.0?} and {cuts} power cuts");
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..number("SIM_THREADS").unwrap_or(cores) {
            scope.spawn(work);
        }
    });
    let Findings { storms, tally, pairs, takeovers, failures } = findings.into_inner().unwrap();
    println!("passed {storms} storms: {tally:?}");
    println!("passed {pairs} seeds of two nodes, with {takeovers} takeovers");
    assert_eq!(failures, 0, "seeds failed");
}
