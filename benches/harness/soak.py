"""Long runs on healthy drives, on which nothing should be found."""

import sys
from functools import partial

from . import ballast, report
from .ballast import Volume
from .real_shape import bench
from .rig import BLOCK_BYTES, FILL, VOLUME_BYTES, Load, Rig, Rows

SOAK_SECONDS = 600


def result(work: str, figure: str, goal: str, met: bool) -> None:
    report.row({"Work": work, "Result": figure, "Goal": report.verdict(goal, met)})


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


ROWS: Rows = {"soak": partial(soak, "ram:"), "soak-file": partial(soak, "file:d{}.img")}
