"""What hosts see when one drive is slow, hangs or pauses."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from statistics import median

from . import ballast, host, plot, report, spdk
from .ballast import MIRROR, Volume
from .host import Sample
from .rig import BLOCK_BYTES, LOOPBACK, NQN, Load, Rig, Rows

DELAY_MS = 50
DELAY = ("--delay", f"{DELAY_MS}ms")
HANG = ("--hang",)
PAUSE = ("--pause", "20ms")
DEPTHS = (1, 32)
PLOT_SECONDS, ONSET_SECONDS, WINDOW_MS = 9, 3, 100


@dataclass(frozen=True)
class Case:
    volume: Volume
    fault: tuple[str, ...]
    load: Load

    def measure(self, rig: Rig) -> tuple[Sample, Sample]:
        """With the fault, and just before it.

        The appliance is new, and the fault starts while it is idle, so the time that it takes to
        notice is part of the result.
        """
        with ballast.serve(rig, self.volume) as target:
            host.fill(rig, target)
            healthy = host.measure(rig, target, self.load)
            target.fault(*self.fault)
            hurt = host.measure(rig, target, self.load)
            target.fault("--clear")
        return hurt, healthy


@cache
def spdk_p999_us(rig: Rig, load: Load) -> float:
    with spdk.serve(rig, spdk.RAID1_WITH_DELAY) as target:
        host.fill(rig, target)
        with target.turn():
            target.delay(DELAY_MS)
        return median(host.measure(rig, target, load).p999_us for _ in range(rig.pairs))


def compare(rig: Rig, case: Case) -> None:
    samples = [case.measure(rig) for _ in range(rig.pairs)]
    p999 = median(hurt.p999_us for hurt, _ in samples)
    kept = [(hurt.iops, healthy.iops) for hurt, healthy in samples]
    peer = goal = ""
    # SPDK has no drive that pauses, and one that hangs would never let its run end.
    if case.fault != PAUSE and case.load.rw == "randread":
        theirs = spdk_p999_us(rig, case.load)
        peer = f"{theirs / 1000:.3g} ms ({theirs / p999:.0f}x)"
        met = p999 < 1000 and theirs >= 50 * p999 and report.ratio(kept) >= 0.7
        goal = report.verdict("1 ms, 50x, 0.7x", met)
    elif case.fault != PAUSE:
        goal = report.verdict("0.5x", report.ratio(kept) >= 0.5)
    report.row(
        {
            "Work": f"{case.volume.layout}, {case.load.rw}, depth {case.load.iodepth}",
            "Fault": f"`{' '.join(case.fault)}`",
            "p99.9": f"{p999 / 1000:.3g} ms",
            "Healthy p99.9": f"{median(healthy.p999_us for _, healthy in samples) / 1000:.3g} ms",
            f"SPDK raid1 delayed by {DELAY_MS} ms": peer,
            "IOPS of healthy (range)": report.ratio_with_spread(kept),
            "Goal": goal,
        }
    )


def all_faults(volume: Volume, rw: str, rig: Rig) -> None:
    for fault in (DELAY, HANG, PAUSE):
        for depth in DEPTHS:
            compare(rig, Case(volume, fault, Load(rw, BLOCK_BYTES, depth)))


def latency_over_time(rig: Rig, target: host.Target, slow_down: Callable[[], None]) -> plot.Series:
    """`spdk_nvme_perf` keeps no log, so here `ballast bench` is the host of both targets."""
    host.fill(rig, target)
    program = ["taskset", "--cpu-list", rig.host_core, rig.ballast, "bench"]
    options = [
        f"--filename=nvme-tcp://{LOOPBACK}:{target.port}/{NQN}",
        *("--time_based", f"--runtime={PLOT_SECONDS}"),
        *("--write_lat_log=reads", f"--log_avg_msec={WINDOW_MS}", "--log_max_value"),
    ]
    with rig.folder() as folder, target.turn(), ThreadPoolExecutor() as pool:
        load = Load("randread", BLOCK_BYTES, max(DEPTHS))
        reading = pool.submit(ballast.fio_iops, program, folder, load, options)
        time.sleep(ONSET_SECONDS)
        slow_down()
        reading.result()
        lines = (folder / "reads_lat.1.log").read_text().splitlines()
    return [(int(line.split(",")[0]) / 1e3, int(line.split(",")[1]) / 1e3) for line in lines]


def draw(rig: Rig) -> None:
    lines = {}
    with spdk.serve(rig, spdk.RAID1_WITH_DELAY) as theirs:
        lines["SPDK mirror"] = latency_over_time(rig, theirs, partial(theirs.delay, DELAY_MS))
    for volume in (MIRROR, Volume("4+2")):
        with ballast.serve(rig, volume) as ours:
            series = latency_over_time(rig, ours, partial(ours.fault, *DELAY))
        lines[f"Ballast {volume.layout}"] = series
    title = f"The slowest read in each {WINDOW_MS} ms (4 KiB, depth {max(DEPTHS)}, RAM drives)"
    event = (ONSET_SECONDS, f"One drive is delayed by {DELAY_MS} ms")
    rig.svg.write_text(plot.draw(title, lines, PLOT_SECONDS, event))
    print(f"\nWrote {rig.svg}")


ROWS: Rows = {
    "slow-mirror": partial(all_faults, MIRROR, "randread"),
    "slow-5+1": partial(all_faults, Volume("5+1"), "randread"),
    "slow-4+2": partial(all_faults, Volume("4+2"), "randread"),
    "slow-write": partial(all_faults, Volume("4+2"), "randwrite"),
    "plot": draw,
}
