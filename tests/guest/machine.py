"""The guest itself: its programs, its PCI devices and the emulator around it."""

import functools
import json
import os
import subprocess
import time
import tty
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

BALLAST = os.environ["BALLAST"]

# As tests/guest/run attaches them.
PLAIN = [f"0000:{bus:02x}:00.0" for bus in range(1, 8)]
ODD = "0000:08:00.0"  # 4096-byte blocks, transfers of 8 KiB at most, two I/O queues
TWINS = ["0000:09:00.0", "0000:09:00.1"]  # one IOMMU group
DIVIDED = "0000:0a:00.0"  # namespace 1 has 512-byte blocks, and namespace 2 has 4096
SWITCH_PORT, SWITCH = "0000:00:12.0", "0000:0b:00.0"  # a root port, and the switch in it
SWITCHED = {"0000:0d:00.0": "drive13", "0000:0e:00.0": "drive14"}  # with QEMU's names for them

PATIENCE = 180
T = TypeVar("T")


def attempt(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)


def run(*command: str | Path) -> str:
    """The output of a command that must succeed."""
    result = attempt(*command)
    assert result.returncode == 0, result
    return result.stdout


def refusal(*command: str | Path) -> str:
    """The words of a command that must fail."""
    result = attempt(*command)
    assert result.returncode != 0, result
    return result.stdout + result.stderr


def wait_until(what: str, probe: Callable[[], T | None], pause: float = 0.2) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (answer := probe()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(pause)
    return answer


@functools.cache
def load(module: str) -> None:
    run("modprobe", module)


def sysfs(address: str) -> Path:
    return Path("/sys/bus/pci/devices", address)


def driver(address: str) -> str | None:
    link = sysfs(address) / "driver"
    return link.resolve().name if link.exists() else None


def bind(*addresses: str) -> None:
    """Gives drives to VFIO, bringing back any that were removed."""
    if not all(sysfs(address).exists() for address in addresses):
        Path("/sys/bus/pci/rescan").write_text("1")
    if any(driver(address) != "vfio-pci" for address in addresses):
        run(BALLAST, "setup", *addresses)


def give_to_kernel(address: str) -> Path:
    """Returns the drive's block device."""
    load("nvme")
    run(BALLAST, "setup", "--undo", address)
    name = wait_until("it has a namespace", lambda: next(sysfs(address).glob("nvme/*/nvme*"), None))
    device = Path("/dev", name.name)
    wait_until("it has a device file", device.exists)
    return device


def remove(address: str) -> None:
    """Hot removal. It returns only once the drive's owner has let go."""
    run("sh", "-c", f"echo 1 > {sysfs(address)}/remove")


@functools.cache
def monitor() -> BinaryIO:
    port = os.open("/dev/ttyS2", os.O_RDWR | os.O_NOCTTY)
    tty.setraw(port)
    stream = os.fdopen(port, "r+b", buffering=0)
    # A byte that JSON cannot hold resets QEMU's parser, whatever the boot has sent it.
    stream.write(b'\xff{"execute": "qmp_capabilities"}\n')
    return stream


def ask_qemu(command: str, **arguments: Any) -> Any:
    marker = f"call-{time.monotonic_ns()}"
    request = {"execute": command, "arguments": arguments, "id": marker}
    monitor().write(json.dumps(request).encode() + b"\n")
    answer = json.loads(next(line for line in monitor() if marker.encode() in line))
    assert "return" in answer, answer
    return answer["return"]


def image(address: str) -> str:
    return SWITCHED.get(address, f"drive{int(address.split(':')[1], 16)}")


def throttle(address: str, iops: int) -> None:
    """0 lifts the limit."""
    others = dict.fromkeys(["bps", "bps_rd", "bps_wr", "iops_rd", "iops_wr"], 0)
    ask_qemu("block_set_io_throttle", device=image(address), iops=iops, **others)


def hang(address: str) -> None:
    """At one byte a second no command ends, until `throttle` lifts the limit."""
    others = dict.fromkeys(["bps_rd", "bps_wr", "iops", "iops_rd", "iops_wr"], 0)
    ask_qemu("block_set_io_throttle", device=image(address), bps=1, **others)


def blank(address: str) -> None:
    command = f'qemu-io {image(address)} "write -q -z -u 0 256M"'
    ask_qemu("human-monitor-command", **{"command-line": command})
