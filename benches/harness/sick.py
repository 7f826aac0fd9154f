"""What hosts feel of sick drives, on volumes of 1 TiB and drives that take 80 µs."""

import itertools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from . import report
from .ballast import Target
from .real_shape import (
    DOUBLE_PARITY,
    HEALTHY_US,
    MIRROR,
    MIRRORED_PARITY,
    SINGLE_PARITY,
    TIB,
    Layout,
    Sample,
    bench,
    delay,
    serve,
    use_all_over,
)
from .rig import BLOCK_BYTES, FILL, MIB, VOLUME_BYTES, Failure, Load, Rig, Rows, wait_until

# By how many times a sick drive is slower than its peers. `None` hangs.
FAULTS = {"5x": 5, "20x": 20, "600x": 600, "Hung": None}
SICK_DRIVES = [
    (MIRROR, [0]),
    (SINGLE_PARITY, [0]),
    (DOUBLE_PARITY, [0]),
    (DOUBLE_PARITY, [0, 1]),
    (MIRRORED_PARITY, [0]),
    (MIRRORED_PARITY, [0, 1, 3]),
]
MISSED_WRITES = 200
# The default of `health.write_wait`.
WRITE_WAIT_SECONDS = 1
SMALL_WRITE = Load("randwrite", BLOCK_BYTES, 1)


def sicken(target: Target, drives: Sequence[int], factor: int | None) -> None:
    if factor:
        delay(target, drives, factor * HEALTHY_US)
    for drive in drives if factor is None else []:
        target.ask("fault", f"d{drive}", "--hang")


def in_bold_unless(is_met: bool, text: str) -> str:
    return text if is_met else f"**{text}**"


def before_and_after(
    rig: Rig, layout: Layout, sick: Sequence[int], factor: int | None, load: Load
) -> tuple[Sample, Sample]:
    """The appliance is new each time, so the time that it takes to notice is part of the result."""
    with serve(rig, [layout.table("vol0", TIB)], layout.drives()) as target:
        # Regions matter only to writes, so for reads a quarter of them will do, and saves time.
        used = use_all_over(target, 0, TIB, every=4 if load.rw == "randread" else 1)
        delay(target, range(layout.drives()), HEALTHY_US)
        # The control thread shares the poller's core, and has yet to store those writes' sums.
        time.sleep(1)
        healthy = bench(target, 0, load, [used], 0.15 * rig.seconds)
        sicken(target, sick, factor)
        seconds = 0.4 * rig.seconds + (WRITE_WAIT_SECONDS if may_pause(factor, load) else 0)
        return healthy, bench(target, 0, load, [used, "--randseed=2"], seconds)


def may_pause(factor: int | None, load: Load) -> bool:
    return factor is None and load.rw == "randwrite"


def cell(pairs: list[tuple[Sample, Sample]]) -> str:
    """The ratios of p99 and of IOPS to the healthy volume's.

    A long pause has a goal of its own, so it is shown apart, and left out of the IOPS. A second
    pause would stay in.
    """

    def pause(sample: Sample) -> float:
        return sample.longest_us / 1e6 if sample.longest_us >= 0.5e6 else 0

    def iops_between_pauses(sample: Sample) -> float:
        return sample.iops * sample.seconds / max(sample.seconds - pause(sample), 0.1)

    p99 = median(sick.p99_us / healthy.p99_us for healthy, sick in pairs)
    iops = median(iops_between_pauses(sick) / healthy.iops for healthy, sick in pairs)
    longest = max(pause(sick) for _, sick in pairs)
    text = f"{p99:.{1 if p99 < 10 else 0}f}, {iops:.2f}" + (f", {longest:.1f} s" if longest else "")
    return in_bold_unless(p99 <= 2 and iops >= 0.7 and longest <= 1.5, text)


def own_drives(rig: Rig) -> None:
    for rw, depth, (layout, sick) in itertools.product(("read", "write"), (1, 32), SICK_DRIVES):
        load = Load(f"rand{rw}", BLOCK_BYTES, depth)
        row = {f"{rw.capitalize()}s on": layout.name, "Sick": str(len(sick)), "Depth": str(depth)}
        for name, factor in FAULTS.items():
            turns = [before_and_after(rig, layout, sick, factor, load) for _ in range(rig.pairs)]
            row[name] = cell(turns)
        report.row(row)


def beside(rig: Rig, load: Load, stick: Callable[[Target], None]) -> tuple[Sample, Sample]:
    """A second mirror's own reads and writes, alone and while the first is stuck under `load`."""
    tables = [MIRROR.table("vol0", TIB), MIRROR.table("vol1", TIB, first_drive=2)]
    with serve(rig, tables, 4) as target, ThreadPoolExecutor() as pool:
        part = [f"--size={VOLUME_BYTES}"]
        bench(target, 0, FILL, part)
        used = use_all_over(target, 1, TIB)
        delay(target, range(4), HEALTHY_US)
        light = Load("randrw", BLOCK_BYTES, 1)
        alone = bench(target, 1, light, [used], rig.seconds)
        stick(target)
        stuck = pool.submit(bench, target, 0, load, part, rig.seconds + 1)
        time.sleep(0.5)
        try:
            return alone, bench(target, 1, light, [used, "--randseed=2"], rig.seconds)
        finally:
            delay(target, [0, 1], HEALTHY_US)
            stuck.result()


def hang_for_good(target: Target) -> None:
    target.ask("policy", "set", "health.write_around", "never")
    sicken(target, [0], None)


def other_volume(rig: Rig) -> None:
    cases: dict[str, tuple[Load, Callable[[Target], None]]] = {
        "Writes of 1 MiB wait for a hung drive": (Load("randwrite", MIB, 128), hang_for_good),
        "Reads of 1 MiB pile up on slow drives": (
            Load("randread", MIB, 128),
            lambda target: delay(target, [0, 1], 600_000),
        ),
    }
    for name, (load, stick) in cases.items():
        pairs = [beside(rig, load, stick) for _ in range(rig.pairs)]
        p99 = report.ratio([(company.p99_us, alone.p99_us) for alone, company in pairs])
        longest = max(company.longest_us for _, company in pairs) / 1000
        report.row(
            {
                "On one mirror": name,
                "The other's p99, to that when alone": in_bold_unless(p99 <= 1.5, f"{p99:.2f}x"),
                "Its longest request": in_bold_unless(longest <= 100, f"{longest:.3g} ms"),
            }
        )


def copied_for_each_byte(rig: Rig, layout: Layout) -> float:
    with serve(rig, [layout.table("vol0", TIB)], layout.drives()) as target:

        def is_in_state(wanted: bool) -> None:
            if (target.status()["volumes"][0]["state"] == "online") != wanted:
                raise Failure("not yet")

        target.ask("policy", "set", "rebuild.automatic", "false")
        target.fault("--unplug")
        wait_until("the drive to be missed", lambda: is_in_state(False))
        bench(target, 0, SMALL_WRITE, [f"--number_ios={MISSED_WRITES}"])
        target.fault("--clear")
        wait_until("the drive to catch up", lambda: is_in_state(True))
        copied = int(target.status()["volumes"][0]["rebuilt_bytes"])
    return copied / (MISSED_WRITES * BLOCK_BYTES)


def median_write_us(rig: Rig, layout: Layout, size: int, is_used: bool) -> float:
    with serve(rig, [layout.table("vol0", size)], layout.drives()) as target:
        if is_used:
            use_all_over(target, 0, size)
        if is_used and layout == MIRROR:
            # After a rest of two cleaning periods, no region has a write intent.
            time.sleep(7)
        delay(target, range(layout.drives()), HEALTHY_US)
        return bench(target, 0, SMALL_WRITE, [], rig.seconds).median_us


def large_volume(rig: Rig) -> None:
    for layout in (MIRROR, DOUBLE_PARITY):
        row = {"Layout": layout.name}
        copied = copied_for_each_byte(rig, layout)
        row["Bytes copied for each byte written"] = in_bold_unless(copied <= 16, f"{copied:.2f}")
        for name, is_used in (("new", False), ("written all over", True)):
            pairs = rig.in_turn(
                partial(median_write_us, rig, layout, TIB, is_used),
                partial(median_write_us, rig, layout, VOLUME_BYTES, is_used),
            )
            ratio = report.ratio(pairs)
            heading = f"Median write, to that on 256 MiB, {name}"
            row[heading] = in_bold_unless(ratio <= 1.5, f"{ratio:.2f}x")
        report.row(row)


def everything(rig: Rig) -> None:
    for part in (own_drives, other_volume, large_volume):
        part(rig)


ROWS: Rows = {
    "sick": everything,
    "sick-drives": own_drives,
    "sick-neighbour": other_volume,
    "large-volume": large_volume,
}
