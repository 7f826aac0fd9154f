"""Appliances of the size that people have, with `ballast bench` as the host."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from . import ballast
from .ballast import Table, Target, Volume
from .rig import BLOCK_BYTES, GIB, LOOPBACK, MIB, NQN, PATIENCE_SECONDS, Command, Load, Rig, run

TIB = 1024 * GIB
HEALTHY_US = 80
# A volume of 1 TiB has 65,536 regions, and a small one has regions of at least 1 MiB.
REGIONS, LEAST_REGION = 1 << 16, MIB


@dataclass(frozen=True)
class Layout:
    name: str
    volume: Volume
    plexes: int = 1

    def drives(self) -> int:
        return self.volume.width() * self.plexes

    def table(self, name: str, size: int, first_drive: int = 0) -> Table:
        table = self.volume.table(name, size, range(first_drive, first_drive + self.drives()))
        return table | ({"copies": self.plexes} if self.plexes > 1 else {})


MIRROR = Layout("Mirror", ballast.MIRROR)
SINGLE_PARITY = Layout("3+1", Volume("3+1"))
DOUBLE_PARITY = Layout("4+2", Volume("4+2"))
MIRRORED_PARITY = Layout("2+1, twice", Volume("2+1"), plexes=2)


@dataclass(frozen=True)
class Sample:
    iops: float
    median_us: float
    p99_us: float
    longest_us: float


@contextmanager
def serve(rig: Rig, tables: list[Table], drives: int, uri: str = "null:") -> Iterator[Target]:
    """Null drives are the only kind that can be this large and still answer at once."""
    with rig.folder() as folder:
        uris = [uri.format(drive) for drive in range(drives)]
        config = ballast.write_config(folder, [rig.target_core], uris, TIB + GIB, tables)
        with ballast.start(rig, folder, config) as (target, _):
            try:
                yield target
            finally:
                # A stop would otherwise wait for the drives that hang.
                for drive in range(drives):
                    target.ask("fault", f"d{drive}", "--clear")


def delay(target: Target, drives: Sequence[int], microseconds: int) -> None:
    for drive in drives:
        target.ask("fault", f"d{drive}", "--delay", f"{microseconds}us")


def bench(target: Target, volume: int, load: Load, options: Command, seconds: float = 0) -> Sample:
    """Runs for that many seconds, or else for as long as the options say."""
    rig, nqn = target.rig, NQN.replace("vol0", f"vol{volume}")
    program = ["taskset", "--cpu-list", rig.host_core, rig.ballast, "bench", "--force"]
    timed = ["--time_based", f"--runtime={seconds * 1000:.0f}ms"] if seconds else []
    command = [*program, f"--filename=nvme-tcp://{LOOPBACK}:{target.port}/{nqn}", "--norandommap"]
    command += [*load.fio_options(), *timed, *options, "--output-format=json"]
    job = json.loads(run(command, target.folder, PATIENCE_SECONDS + seconds))["jobs"][0]
    side = job["write" if "write" in load.rw else "read"]
    latency = side["clat_ns"]
    median, p99 = (latency["percentile"][f"{percent:.6f}"] / 1000 for percent in (50, 99))
    return Sample(side["iops"], median, p99, latency["max"] / 1000)


def use_all_over(target: Target, volume: int, size: int) -> None:
    """Writes a block in every region, since the others are read without touching a drive."""
    stride = max(size // REGIONS, LEAST_REGION)
    load = Load(f"write:{stride - BLOCK_BYTES}", BLOCK_BYTES, 128)
    bench(target, volume, load, [f"--number_ios={size // stride}"])
