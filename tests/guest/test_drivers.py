"""The drivers' conformance tests (drivers/tests/conformance), on what only the guest has."""

import json
import os
import tempfile
import unittest
from pathlib import Path

from machine import (
    BALLAST,
    DIVIDED,
    ODD,
    PLAIN,
    TWINS,
    bind,
    blank,
    give_to_kernel,
    refusal,
    run,
    throttle,
)

CONFORMANCE = os.environ["CONFORMANCE"]
SUITE = "the_named_drive_conforms"
WITHOUT_MEMLOCK = ("setpriv", "--bounding-set=-ipc_lock", "prlimit", "--memlock=1048576")


def check(uri: str, *tests: str, under: tuple[str, ...] = ()) -> str:
    options = ["--ignored", "--nocapture", "--test-threads=1"]
    output = run(*under, "env", f"BALLAST_TEST_DRIVE={uri}", CONFORMANCE, *options, *tests)
    assert f"ok. {len(tests)} passed" in output, output
    return output


class Vfio(unittest.TestCase):
    def setUp(self) -> None:
        bind(PLAIN[0], ODD)

    def test_512_byte_blocks_on_huge_pages(self) -> None:
        run(BALLAST, "setup", "--huge-pages", "64MiB")
        self.addCleanup(run, BALLAST, "setup", "--huge-pages", "0")
        self.assertIn("sector: 512", check(f"pci:{PLAIN[0]}", SUITE, "describes_itself"))

    def test_4096_byte_blocks_small_transfers_and_few_queues(self) -> None:
        self.assertIn("sector: 4096", check(f"pci:{ODD}", SUITE, "few_queues_are_shared"))

    def test_removal_and_a_stopped_controller(self) -> None:
        check(f"pci:{PLAIN[0]}", "wants_back", "stops_by_itself")

    def test_reset_with_commands_held_in_the_drive(self) -> None:
        throttle(PLAIN[0], 2)
        self.addCleanup(throttle, PLAIN[0], 0)
        check(f"pci:{PLAIN[0]}", "a_reset_ends_commands")

    def test_a_named_namespace(self) -> None:
        bind(DIVIDED)
        check(f"pci:{DIVIDED}", "each_namespace")

    def limit_mappings(self, count: int) -> None:
        limit = Path("/sys/module/vfio_iommu_type1/parameters/dma_entry_limit")
        self.addCleanup(limit.write_text, limit.read_text())
        limit.write_text(str(count))

    def test_few_mappings(self) -> None:
        self.limit_mappings(2)
        check(f"pci:{PLAIN[0]}", "few_mappings")

    def test_low_memlock_is_explained(self) -> None:
        uri = f"BALLAST_TEST_DRIVE=pci:{PLAIN[0]}"
        message = refusal(*WITHOUT_MEMLOCK, "env", uri, CONFORMANCE, "--ignored", SUITE)
        self.assertRegex(message, "needs 33 MiB of locked memory.*1024 KiB.*ulimit -l")

    def test_two_drives_in_one_iommu_group(self) -> None:
        bind(*TWINS)
        self.limit_mappings(6)
        check(f"pci:{TWINS[0]}", "twins")
        give_to_kernel(TWINS[1])
        uri = f"BALLAST_TEST_DRIVE=pci:{TWINS[0]}"
        message = refusal("env", uri, CONFORMANCE, "--ignored", SUITE)
        self.assertRegex(message, f"also holds {TWINS[1]}, which the driver nvme.*bind that")


class DriveTest(unittest.TestCase):
    def passes(self, uri: str, sector: int, *options: str) -> str:
        text = run(BALLAST, "drive", "test", uri, "--json", *options)
        report = json.loads(text)
        self.assertEqual({one["outcome"] for one in report["checks"]}, {"passed"})
        self.assertEqual((report["sector"], report["serial"]), (sector, None))
        return text

    def test_drive_test_on_512_byte_blocks(self) -> None:
        bind(PLAIN[0])
        blank(PLAIN[0])
        self.assertIn("PCIe, 1b36:0010", self.passes(f"pci:{PLAIN[0]}", 512))

    def test_drive_test_on_4096_byte_blocks_small_transfers_and_few_queues(self) -> None:
        bind(ODD)
        blank(ODD)
        self.assertIn("grants 2 of the 3", self.passes(f"pci:{ODD}", 4096))

    def test_drive_test_on_the_second_of_two_namespaces(self) -> None:
        bind(DIVIDED)
        self.passes(f"pci:{DIVIDED}?nsid=2", 4096, "--force")


class Files(unittest.TestCase):
    def mounted(self, *options: str) -> str:
        folder = tempfile.mkdtemp(dir="/run")
        run("mount", *options, folder)
        self.addCleanup(run, "umount", "--lazy", folder)
        return folder

    def test_block_device_with_4096_byte_sectors(self) -> None:
        self.assertIn("sector: 4096", check(f"file:{give_to_kernel(ODD)}", SUITE))

    def test_no_direct_io_and_no_memlock(self) -> None:
        folder = self.mounted("-t", "ramfs", "none")
        notes = check(f"file:{folder}/drive", SUITE, under=WITHOUT_MEMLOCK)
        self.assertRegex(notes, "no O_DIRECT.*not registered.*ulimit -l")

    def test_full_file_system(self) -> None:
        folder = self.mounted("-t", "tmpfs", "-o", "size=4M", "none")
        check(f"file:{folder}/drive", "a_full_file_system")


class Probe(unittest.TestCase):
    def test_md_superblocks_of_every_version(self) -> None:
        run("modprobe", "--all", "loop", "raid1")
        check("null:", "md_members", under=("env", "MDADM_NO_UDEV=1", "TMPDIR=/run"))
