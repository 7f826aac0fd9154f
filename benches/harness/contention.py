"""Hosts against rebuild on rate-limited drives, and long runs on healthy drives."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median

from . import ballast, host, report
from .ballast import Target, Volume
from .real_shape import bench
from .rig import BLOCK_BYTES, FILL, MIB, VOLUME_BYTES, Failure, Load, Rig, Rows

# A member of a 4+M volume then takes 8 s to rebuild, which outlasts the turns.
DRIVE_BYTES_PER_SECOND = 8 * MIB
SHARES = {"low": 25, "medium": 50, "high": 75}
SOAK_SECONDS = 600


@contextmanager
def degraded(rig: Rig, volume: Volume) -> Iterator[Target]:
    """A full volume without its first drive, and one more drive that it does not use yet."""
    width = volume.width()
    table = volume.table("vol0", VOLUME_BYTES, range(width))
    with rig.folder() as folder:
        uris = ["ram:"] * (width + 1)
        config = ballast.write_config(folder, [rig.target_core], uris, 2 * VOLUME_BYTES, [table])
        with ballast.start(rig, folder, config) as (target, _):
            target.ask("policy", "set", "rebuild.automatic", "false")
            host.fill(rig, target)
            target.fault("--unplug")
            for drive in range(1, width + 1):
                target.ask("fault", f"d{drive}", "--rate", f"{DRIVE_BYTES_PER_SECOND}B")
            yield target


def rebuilt_bytes(target: Target) -> int:
    volume = target.status()["volumes"][0]
    if not volume["rebuild"]:
        raise Failure("the rebuild ended within the turn; lower --seconds")
    return int(volume["rebuilt_bytes"])


def start_rebuild(target: Target, volume: Volume) -> None:
    target.ask("drive", "replace", "d0", f"d{volume.width()}")
    while not target.status()["volumes"][0]["rebuilt_bytes"]:
        time.sleep(0.02)


def with_and_without_rebuild(
    rig: Rig, volume: Volume, depth: int, share: str
) -> tuple[host.Sample, host.Sample]:
    load = Load("randread", BLOCK_BYTES, depth)
    with degraded(rig, volume) as target:
        target.ask("policy", "set", "rebuild.host_share", share)
        without = host.measure(rig, target, load)
        start_rebuild(target, volume)
        during = host.measure(rig, target, load)
        rebuilt_bytes(target)
    return during, without


def result(work: str, figure: str, goal: str, met: bool) -> None:
    report.row({"Work": work, "Result": figure, "Goal": report.verdict(goal, met)})


def hosts_first(rig: Rig) -> None:
    for depth in (1, 32):
        turn = partial(with_and_without_rebuild, rig, Volume("4+2"), depth, "medium")
        samples = [turn() for _ in range(rig.pairs)]
        iops = [(during.iops, without.iops) for during, without in samples]
        p99 = [(during.p99_us, without.p99_us) for during, without in samples]
        result(
            f"Hosts first, depth {depth}",
            f"IOPS {report.ratio_with_spread(iops)}, p99 {report.ratio_with_spread(p99)}",
            "0.9x, 1.5x",
            report.ratio(iops) >= 0.9 and report.ratio(p99) <= 1.5,
        )


def rebuild_first(rig: Rig) -> None:
    for share, percent in SHARES.items():
        turn = partial(with_and_without_rebuild, rig, Volume("4+1"), 128, share)
        iops = [
            (during.iops, without.iops) for during, without in (turn() for _ in range(rig.pairs))
        ]
        met = abs(100 * report.ratio(iops) - percent) <= 10
        figure = f"IOPS {report.ratio_with_spread(iops)}"
        result(f"Critical, `{share}`, depth 128", figure, f"{percent}% within 10 points", met)


def rebuild_speed(rig: Rig) -> float:
    volume = Volume("4+2")
    with degraded(rig, volume) as target:
        start_rebuild(target, volume)
        before, began = rebuilt_bytes(target), time.monotonic()
        time.sleep(rig.seconds)
        return (rebuilt_bytes(target) - before) / (time.monotonic() - began)


def rebuild_alone(rig: Rig) -> None:
    speed = median(rebuild_speed(rig) for _ in range(rig.pairs)) / DRIVE_BYTES_PER_SECOND
    result("Rebuild with no hosts", f"{speed:.0%} of a drive's rate", "90%", speed >= 0.9)


def soak(uri: str, rig: Rig) -> None:
    """Bursts of mixed sizes, most of them on a few hot spots, so some drives are much busier."""
    volume, load = Volume("4+2"), Load("randrw", BLOCK_BYTES, 64)
    with rig.folder() as folder:
        uris = [uri.format(drive) for drive in range(volume.width())]
        table = volume.table("vol0", VOLUME_BYTES, range(volume.width()))
        config = ballast.write_config(folder, [rig.target_core], uris, 2 * VOLUME_BYTES, [table])
        with ballast.start(rig, folder, config) as (target, _):
            bench(target, 0, FILL, ["--zero_buffers=0"])
            mix = ["--rwmixread=70", "--bssplit=4k/70:16k/18:128k/10:1m/2", "--zero_buffers=0"]
            uneven = ["--random_distribution=zipf:1.2", "--thinktime=300ms"]
            bench(target, 0, load, [*mix, *uneven, "--thinktime_blocks=1000"], SOAK_SECONDS)
            status = target.status()
        for line in (folder / "server.log").read_text().splitlines():
            if "kind=drive-stalled" in line:
                print(line, file=sys.stderr)
    stalls, totals = sum(drive["stalls"] for drive in status["drives"]), status["volumes"][0]
    hedged = totals["hedges"] / totals["reads"]
    result(
        f"{SOAK_SECONDS} s on `{uri.partition(':')[0]}:` drives",
        f"{stalls} stalls; {hedged:.3%} of {report.number(totals['reads'])} reads hedged",
        "none, 1%",
        stalls == 0 and hedged < 0.01,
    )


ROWS: Rows = {
    "hosts-first": hosts_first,
    "rebuild-first": rebuild_first,
    "rebuild-alone": rebuild_alone,
    "soak": partial(soak, "ram:"),
    "soak-file": partial(soak, "file:d{}.img"),
}
