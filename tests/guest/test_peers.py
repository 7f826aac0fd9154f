"""Ballast beside the kernel's own target and RAID."""

import json
from pathlib import Path

from appliance import NQN, Scenario, drives
from machine import BALLAST, PLAIN, bind, blank, give_to_kernel, load, refusal, run

NVMET = Path("/sys/kernel/config/nvmet")


class Peers(Scenario):
    def configure(self, folder: Path, **attributes: str) -> None:
        folder.mkdir()
        self.addCleanup(folder.rmdir)
        for name, value in attributes.items():
            (folder / name).write_text(value)

    def test_our_host_verifies_against_nvmet(self) -> None:
        load("nvmet-tcp")
        run("mount", "-t", "configfs", "none", NVMET.parent)
        backing = Path("/run/nvmet-backing")
        backing.write_bytes(bytes(16 << 20))
        subsystem, port = NVMET / "subsystems" / NQN, NVMET / "ports/1"
        self.configure(subsystem, attr_allow_any_host="1")
        namespace = subsystem / "namespaces/1"
        self.configure(namespace, device_path=str(backing), buffered_io="1", enable="1")
        address = {"addr_adrfam": "ipv4", "addr_traddr": "127.0.0.1", "addr_trsvcid": "4421"}
        self.configure(port, addr_trtype="tcp", **address)
        link = port / "subsystems" / NQN
        link.symlink_to(subsystem)
        self.addCleanup(link.unlink)

        for digest in ["none", "both"]:
            uri = f"nvme-tcp://127.0.0.1:4421/{NQN}?digest={digest}"
            job = ["--rw=randwrite", "--bsrange=4k-256k", "--iodepth=16", "--verify=crc32c"]
            report = json.loads(
                run(BALLAST, "bench", f"--filename={uri}", "--force", "--json", *job)
            )
            written, read = (report["jobs"][0][way]["io_bytes"] for way in ["write", "read"])
            self.assertEqual(read, written)
            self.assertGreater(written, 8 << 20)

    def test_md_and_ext4_drives_are_not_overwritten(self) -> None:
        for address in PLAIN[:2]:
            blank(address)
        md, ext4 = (give_to_kernel(address) for address in PLAIN[:2])
        load("raid1")
        array = ["--run", "--level=1", "--raid-devices=2", "--metadata=1.0"]
        run("env", "MDADM_NO_UDEV=1", "mdadm", "--create", "/dev/md0", *array, md, "missing")
        run("env", "MDADM_NO_UDEV=1", "mdadm", "--stop", "/dev/md0")
        run("mkfs.ext4", "-q", ext4, "16M")
        bind(*PLAIN[:2])

        appliance = self.serve(drives(f"pci:{address}" for address in PLAIN[:2]))
        for name, content in [("d1", "md RAID"), ("d2", "ext2/3/4")]:
            create = ["volume", "create", "new", "--size=16MiB", "--layout=1+0", f"--drives={name}"]
            self.assertIn(content, refusal(*appliance.command(*create)))
        appliance.stop()
        run("e2fsck", "-fn", give_to_kernel(PLAIN[1]))
