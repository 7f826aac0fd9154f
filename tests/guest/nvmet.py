"""The kernel's NVMe/TCP target, with one subsystem whose namespaces are files."""

import os
import tempfile
import uuid
from pathlib import Path

from machine import load, run

CONFIG = Path("/sys/kernel/config/nvmet")
NQN = "nqn.2026-12.com.example:shelf"
SUBSYSTEM, PORT = CONFIG / "subsystems" / NQN, CONFIG / "ports/1"


def configure(folder: Path, **attributes: str) -> None:
    folder.mkdir(exist_ok=True)
    for name, value in attributes.items():
        (folder / name).write_text(value)


def new_file(size: int) -> Path:
    descriptor, name = tempfile.mkstemp(dir="/run")
    os.ftruncate(descriptor, size)
    os.close(descriptor)
    return Path(name)


def uri(nsid: int) -> str:
    return f"nvme-tcp://127.0.0.1:4421/{NQN}?nsid={nsid}"


class Target:
    def __init__(self, namespaces: int, size: int) -> None:
        load("nvmet-tcp")
        if not CONFIG.exists():
            run("mount", "-t", "configfs", "none", CONFIG.parent)
        self.files = {nsid: new_file(size) for nsid in range(1, namespaces + 1)}
        self.start()

    def start(self) -> None:
        configure(SUBSYSTEM, attr_allow_any_host="1")
        for nsid, file in self.files.items():
            self.attach(nsid, file)
        address = {"addr_adrfam": "ipv4", "addr_traddr": "127.0.0.1", "addr_trsvcid": "4421"}
        configure(PORT, addr_trtype="tcp", **address)
        (PORT / "subsystems" / NQN).symlink_to(SUBSYSTEM)

    def attach(self, nsid: int, file: Path) -> None:
        """A file has the same UUID each time."""
        self.files[nsid] = file
        identity = str(uuid.uuid5(uuid.NAMESPACE_URL, str(file)))
        backing = {"device_path": str(file), "buffered_io": "1", "device_uuid": identity}
        configure(SUBSYSTEM / f"namespaces/{nsid}", **backing, enable="1")

    def detach(self, nsid: int) -> Path:
        """Removing its folder would not do: once a host has asked for a namespace that is not yet
        enabled, Linux 6.12 keeps a reference to the folder, and goes on serving the namespace."""
        configure(SUBSYSTEM / f"namespaces/{nsid}", enable="0")
        return self.files.pop(nsid)

    def stop(self) -> None:
        (PORT / "subsystems" / NQN).unlink()
        for folder in SUBSYSTEM.glob("namespaces/*"):
            configure(folder, enable="0")
        for folder in [PORT, *SUBSYSTEM.glob("namespaces/*"), SUBSYSTEM]:
            folder.rmdir()
