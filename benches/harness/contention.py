"""Hosts against rebuild, on volumes of 1 TiB and three kinds of drive."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from statistics import median

from . import real_shape, report
from .ballast import Target, Volume
from .real_shape import HEALTHY_US, TIB, Sample
from .rig import BLOCK_BYTES, GIB, MIB, Failure, Load, Rig, Rows, wait_until

RATE = 8 * MIB
# The options of `ballast fault` that make each kind.
DRIVES = {
    "Instant": ["--clear"],
    f"{HEALTHY_US} µs": ["--delay", f"{HEALTHY_US}us"],
    f"{RATE // MIB} MiB/s": ["--rate", f"{RATE}B"],
}
DEPTHS = (1, 32, 128)
SHARES = {"low": 25, "medium": 50, "high": 75}
CRITICAL_DEPTH = 128
# For the queue limits and the shares to settle after a change.
RAMP_SECONDS = 0.5

# The hosts' IOPS, their p99, and the rebuild's speed.
Cells = tuple[str, str, str]


@dataclass(frozen=True)
class Turn:
    """The hosts' figures with and without a rebuild, and its bytes a second."""

    during: Sample
    without: Sample
    rebuilt: float


class Degraded:
    """A volume that has lost its first drive, with one more drive beside it."""

    def __init__(self, target: Target, width: int, used_blocks: str) -> None:
        self.target, self.width, self.used_blocks = target, width, used_blocks

    def set_drives(self, kind: str) -> None:
        for drive in range(1, self.width + 1):
            self.target.ask("fault", f"d{drive}", *DRIVES[kind])

    @contextmanager
    def rebuilding(self) -> Iterator[None]:
        """The rebuild is cancelled afterwards, so that each turn finds the same volume."""
        before = self.progress()[1]
        self.target.ask("drive", "replace", "d0", f"d{self.width}")

        def has_begun() -> None:
            if self.progress()[1] == before:
                raise Failure("nothing is rebuilt")

        wait_until("the rebuild", has_begun)
        yield
        if not self.target.status()["volumes"][0]["rebuild"]:
            raise Failure("the rebuild ended within the turn; lower --seconds")
        self.target.ask("drive", "replace", "d0", "--cancel")

    def progress(self) -> tuple[float, int, list[float]]:
        """The appliance's time, the bytes that it has rebuilt, and each poller's busy time."""
        status = self.target.status()
        busy = [poller["busy_ns"] / 1e9 for poller in status["pollers"]]
        return status["uptime_ms"] / 1e3, status["volumes"][0]["rebuilt_bytes"], busy

    def measure(self, depth: int) -> tuple[Sample, float]:
        """The rebuild's speed is taken while the host runs, without its start and its end."""
        seconds, load = self.target.rig.seconds, Load("randread", BLOCK_BYTES, depth)
        options = [f"--ramp_time={RAMP_SECONDS * 1000:.0f}ms", self.used_blocks]
        with ThreadPoolExecutor() as pool:
            host = pool.submit(real_shape.bench, self.target, 0, load, options, seconds)
            time.sleep(RAMP_SECONDS * 0.8)
            began, before, _ = self.progress()
            time.sleep(seconds)
            ended, after, _ = self.progress()
            return host.result(), (after - before) / (ended - began)


@contextmanager
def degraded(rig: Rig, layout: str, pollers: int = 1) -> Iterator[Degraded]:
    volume = Volume(layout)
    width, table = volume.width(), volume.table("vol0", TIB, range(volume.width()))
    # With checksums, a rebuild would skip all but the few blocks that have been written.
    table["checksums"] = False
    with real_shape.serve(rig, [table], width + 1, pollers) as target:
        target.ask("policy", "set", "rebuild.automatic", "false")
        used_blocks = real_shape.use_all_over(target, 0, TIB)
        target.fault("--unplug")
        yield Degraded(target, width, used_blocks)


def row(drives: str, work: str, cells: Cells, goal: str) -> None:
    iops, p99, rebuild = cells
    report.row(
        {
            "Drives": drives,
            "Work": work,
            "Hosts' IOPS": iops,
            "Hosts' p99": p99,
            "Rebuild": rebuild,
            "Goal": goal,
        }
    )


def marked(figure: str, is_met: bool) -> str:
    return figure if is_met else f"**{figure}**"


def speed(bytes_per_second: float) -> str:
    if bytes_per_second >= GIB:
        return f"{bytes_per_second / GIB:.2f} GiB/s"
    return f"{bytes_per_second / MIB:.{0 if bytes_per_second >= 10 * MIB else 2}f} MiB/s"


def cells(turns: list[Turn], iops_goal: tuple[float, float], p99_goal: float) -> Cells:
    iops = report.ratio([(turn.during.iops, turn.without.iops) for turn in turns])
    p99 = report.ratio([(turn.during.p99_us, turn.without.p99_us) for turn in turns])
    usual = report.number(median(turn.without.iops for turn in turns))
    rebuilt = median(turn.rebuilt for turn in turns)
    return (
        marked(f"{iops:.2f}x", iops_goal[0] <= iops <= iops_goal[1]) + f" of {usual}",
        marked(f"{p99:.2f}x", p99 <= p99_goal),
        marked(speed(rebuilt), rebuilt > 0),
    )


def hosts_first(rig: Rig) -> None:
    def turn(scene: Degraded, depth: int) -> Turn:
        without, _ = scene.measure(depth)
        with scene.rebuilding():
            during, rebuilt = scene.measure(depth)
        return Turn(during, without, rebuilt)

    with degraded(rig, "4+2") as scene:
        for drives in DRIVES:
            scene.set_drives(drives)
            for depth in DEPTHS:
                figures = cells([turn(scene, depth) for _ in range(rig.pairs)], (0.9, inf), 1.5)
                row(drives, f"Margin left, depth {depth}", figures, "0.9x, 1.5x")


def rebuild_first(rig: Rig) -> None:
    with degraded(rig, "4+1") as scene:
        for drives in DRIVES:
            scene.set_drives(drives)
            turns: dict[str, list[Turn]] = {share: [] for share in SHARES}
            for _ in range(rig.pairs):
                without, _ = scene.measure(CRITICAL_DEPTH)
                with scene.rebuilding():
                    for share in SHARES:
                        scene.target.ask("policy", "set", "rebuild.host_share", share)
                        during, rebuilt = scene.measure(CRITICAL_DEPTH)
                        turns[share].append(Turn(during, without, rebuilt))
            for share, percent in SHARES.items():
                least, most = (percent - 10) / 100, (percent + 10) / 100
                figures = cells(turns[share], (least, most), inf)
                row(drives, f"Critical, `{share}`", figures, f"{least:.2f}x to {most:.2f}x")


def rebuild_alone(rig: Rig) -> None:
    """With no host, its core is free for a second poller."""

    def turn(scene: Degraded) -> tuple[float, float]:
        with scene.rebuilding():
            time.sleep(RAMP_SECONDS)
            began, before, busy_before = scene.progress()
            time.sleep(rig.seconds)
            ended, after, busy_after = scene.progress()
        busy = min(now - then for now, then in zip(busy_after, busy_before, strict=True))
        return (after - before) / (ended - began), busy / (ended - began)

    with degraded(rig, "4+2", pollers=2) as scene:
        for drives, options in DRIVES.items():
            scene.set_drives(drives)
            turns = [turn(scene) for _ in range(rig.pairs)]
            rebuilt, busy = (median(side) for side in zip(*turns, strict=True))
            used, of = (rebuilt / RATE, "a drive") if "--rate" in options else (busy, "each poller")
            figure = f"{speed(rebuilt)}, {marked(f'{used:.0%}', used >= 0.9)} of {of}"
            row(drives, "No hosts, two pollers", ("", "", figure), "90%")


ROWS: Rows = {
    "hosts-first": hosts_first,
    "rebuild-first": rebuild_first,
    "rebuild-alone": rebuild_alone,
}
