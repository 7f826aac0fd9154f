"""What checksums cost, on volumes of 1 TiB, against the same volume without them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from . import ballast, report
from .ballast import Target
from .footprint import TB, peak_mib, timed_start
from .real_shape import (
    DOUBLE_PARITY,
    DRIVE_BYTES,
    HEALTHY_US,
    MIRROR,
    TIB,
    Layout,
    bench,
    delay,
    serve,
    use_all_over,
)
from .rig import BLOCK_BYTES, GIB, MIB, Command, Load, Rig, Rows
from .sick import in_bold_unless

LAYOUTS = (MIRROR, DOUBLE_PARITY)
# Three quarters of `checksum_cache` hold leaves, and a terabyte has a gigabyte of those.
WHOLE_CACHE = 2 * GIB
# `use_all_over` writes to a quarter of the leaves.
HUNDREDTH_CACHE = GIB // 4 // 100 * 4 // 3
SEQUENTIAL = [f"--size={4 * GIB}"]

# The options keep the load to these blocks. `None` stands for those that were written at the start.
Work = tuple[str, Load, Command | None, float]
THROUGHPUT: list[Work] = [
    ("4 KiB random read, depth 128", Load("randread", BLOCK_BYTES, 128), None, 0.85),
    ("Sequential write of 1 MiB, depth 8", Load("write", MIB, 8), SEQUENTIAL, 0.85),
    ("Sequential read of 1 MiB, depth 8", Load("read", MIB, 8), SEQUENTIAL, 0.85),
    # It comes last, as it leaves a merge behind.
    ("4 KiB random write, depth 128", Load("randwrite", BLOCK_BYTES, 128), [], 0.85),
]
LATENCY: list[Work] = [
    ("4 KiB random read, depth 1", Load("randread", BLOCK_BYTES, 1), None, 1.25),
    ("4 KiB random write, depth 1", Load("randwrite", BLOCK_BYTES, 1), None, 1.2),
]


@contextmanager
def used(rig: Rig, layout: Layout, checksums: bool, cache: int) -> Iterator[tuple[Target, str]]:
    table = layout.table("vol0", TIB) | {"checksums": checksums}
    with serve(rig, [table], layout.drives(), top={"checksum_cache": f"{cache}B"}) as target:
        yield target, use_all_over(target, 0, TIB)


def iops(target: Target, load: Load, options: Command) -> float:
    return bench(target, 0, load, options, target.rig.seconds).iops


def median_us(target: Target, load: Load, options: Command) -> float:
    return bench(target, 0, load, options, target.rig.seconds).median_us


def compare(
    sides: list[tuple[Target, str]], work: Work, measure: Callable[[Target, Load, Command], float]
) -> report.Pairs:
    _, load, options, _ = work
    on, off = (
        partial(measure, target, load, [blocks] if options is None else options)
        for target, blocks in sides
    )
    return sides[0][0].rig.in_turn(on, off)


def throughput(rig: Rig, layout: Layout) -> Iterator[str]:
    with used(rig, layout, True, WHOLE_CACHE) as on, used(rig, layout, False, WHOLE_CACHE) as off:
        for target, _ in (on, off):
            bench(target, 0, Load("write", MIB, 8), SEQUENTIAL)
        for work in THROUGHPUT:
            pairs = compare([on, off], work, iops)
            yield in_bold_unless(report.ratio(pairs) >= work[3], report.ratio_with_spread(pairs))


def latency(rig: Rig, layout: Layout) -> Iterator[str]:
    cache = HUNDREDTH_CACHE
    with used(rig, layout, True, cache) as on, used(rig, layout, False, cache) as off:
        for target, _ in (on, off):
            delay(target, range(layout.drives()), HEALTHY_US)
        for work in LATENCY:
            pairs = compare([on, off], work, median_us)
            text, is_met = report.ratio_with_spread(pairs), report.ratio(pairs) <= work[3]
            if layout == MIRROR and "write" in work[1].rw:
                # A mirror first logs its sums, so its goal is one more of a drive's round trips.
                more = report.ratio([(ours - theirs, HEALTHY_US) for ours, theirs in pairs])
                text, is_met = f"{text}: {more:.2f} round trips more", more <= 1
            yield in_bold_unless(is_met, text)


def cost(rig: Rig) -> None:
    for heading, works, measure in (
        ("IOPS on instant drives, sums cached", THROUGHPUT, throughput),
        ("Median latency on 80 µs drives, a hundredth cached", LATENCY, latency),
    ):
        columns = {layout.name: list(measure(rig, layout)) for layout in LAYOUTS}
        for index, (name, _, _, goal) in enumerate(works):
            cells = {layout: column[index] for layout, column in columns.items()}
            report.row({heading: name, **cells, "Goal": f"{goal}x"})


def footprint(rig: Rig, layout: Layout, checksums: bool) -> tuple[int, float, float]:
    """The bytes taken of the drives, the peak memory in MiB, and the seconds to recover."""
    uris = [f"file:d{number}.img" for number in range(layout.drives())]
    table = layout.table("vol0", TIB) | {"checksums": checksums}
    with rig.folder() as folder:
        sections = [("[[drive]]", ballast.drive_table(*it, DRIVE_BYTES)) for it in enumerate(uris)]
        sections.append(("[[volume]]", table))
        top: ballast.Table = {"checksum_cache": "4KiB"}
        config = ballast.write_sections(folder, [rig.target_core], sections, top)
        with timed_start(rig, config, 1) as (target, process, _):
            taken = sum(drive["size"] - drive["free"] for drive in target.status()["drives"])
            bench(target, 0, Load("randwrite", BLOCK_BYTES, 32), [], 2 * rig.seconds)
            memory = peak_mib(process)
            process.kill()
        with timed_start(rig, config, 1) as (_, _, recovery):
            return taken, memory, recovery


def footprints(rig: Rig) -> None:
    for layout in LAYOUTS:
        (taken, memory, recovery), (less_taken, less_memory, _) = (
            footprint(rig, layout, checksums) for checksums in (True, False)
        )
        report.row(
            {
                "1 TiB on sparse files": layout.name,
                "More space": f"{(taken / less_taken - 1) * 100:.2f}%",
                "More memory, with no cache": f"{(memory - less_memory) * TB / TIB:.1f} MiB per TB",
                "Start after a crash under random writes": f"{recovery:.2f} s",
            }
        )


ROWS: Rows = {"checksums": cost, "checksum-footprint": footprints}
