"""Ballast beside the kernel's own target and RAID."""

import json

import host
import nvmet
from appliance import NQN, TOLERANT, Scenario, drives, volume
from host import Data
from machine import BALLAST, PLAIN, bind, blank, give_to_kernel, load, refusal, run, wait_until

MANUAL = "[rebuild]\nautomatic = false\n"


class Peers(Scenario):
    def target(self, namespaces: int, size: int = 64 << 20) -> nvmet.Target:
        target = nvmet.Target(namespaces, size)
        self.addCleanup(target.stop)
        return target

    def test_our_host_verifies_against_nvmet(self) -> None:
        self.target(1, 16 << 20)
        for digest in ["none", "both"]:
            uri = f"{nvmet.uri(1)}&digest={digest}"
            job = ["--rw=randwrite", "--bsrange=4k-256k", "--iodepth=16", "--verify=crc32c"]
            report = json.loads(
                run(BALLAST, "bench", f"--filename={uri}", "--force", "--json", *job)
            )
            written, read = (report["jobs"][0][way]["io_bytes"] for way in ["write", "read"])
            self.assertEqual(read, written)
            self.assertGreater(written, 8 << 20)

    def outlives_a_restart_and_a_rebuild(self, layout: str, members: int, margin: int) -> None:
        target = self.target(members + 1)
        # An emulated CPU can be late for a keep-alive.
        uris = [f"{nvmet.uri(nsid)}&keep_alive=20s" for nsid in target.files]
        tables = drives(uris) + volume(layout, members, size="16MiB")
        appliance = self.serve(tables + TOLERANT + MANUAL)
        appliance.await_volume("online")
        # Each write crosses the emulated network stack many times, so there are few.
        data = Data(host.connect(NQN).disk, size="1m")
        data.write()
        # Files in memory cannot zero a range, though the target offers that.
        self.assertIn("offers Write Zeroes but answers", str(appliance.status()["drives"][0]))

        target.stop()
        appliance.await_volume("offline")
        target.start()
        appliance.await_volume("online")
        data.verify()

        target.detach(1)
        appliance.await_drive("d1", "down")
        data.write()
        appliance.ask("drive", "replace", "d1", f"d{members + 1}")
        appliance.await_volume("online")
        for nsid in range(2, 2 + margin):
            target.detach(nsid)
        appliance.await_volume("critical")
        data.verify()

    def test_4_plus_2_on_nvmet(self) -> None:
        self.outlives_a_restart_and_a_rebuild("4+2", 6, 2)

    def test_a_mirror_on_nvmet(self) -> None:
        self.outlives_a_restart_and_a_rebuild("mirror", 2, 1)

    def test_a_namespace_that_nvmet_swaps_is_left_alone(self) -> None:
        target = self.target(2)
        uris = [f"{nvmet.uri(nsid)}&keep_alive=20s" for nsid in target.files]
        appliance = self.serve(drives(uris) + volume("mirror", 2, size="16MiB") + TOLERANT + MANUAL)
        appliance.await_volume("online")
        data, other = Data(host.connect(NQN).disk), nvmet.new_file(64 << 20)
        data.write()
        ours = target.detach(1)
        target.attach(1, other)
        wait_until("it is refused", lambda: "no longer the same" in str(appliance.status()))
        data.write()
        self.assertEqual(other.stat().st_blocks, 0)
        target.detach(1)
        target.attach(1, ours)
        appliance.await_volume("online")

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
