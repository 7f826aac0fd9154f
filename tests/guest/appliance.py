"""A running `ballast serve`, and a test case that cleans up after it."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import tempfile
import unittest
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import host
from machine import BALLAST, PATIENCE, attempt, bind, blank, run, wait_until

NQN = "nqn.2026-12.io.ballast:vol0"

# An emulated CPU makes every drive slow now and then, which scenarios that count states cannot use.
TOLERANT = '[health]\npreset = "disk"\nstall_after = "20s"\nslow_after = "20s"\n'


def drives(uris: Iterable[str], extra: str = "", first: int = 1) -> str:
    tables = (f'[[drive]]\nname = "d{n}"\nuri = "{uri}"\n' for n, uri in enumerate(uris, first))
    return "".join(f"{table}{extra}\n" for table in tables)


def blank_drives(addresses: list[str], extra: str = "", first: int = 1) -> str:
    bind(*addresses)
    for address in addresses:
        blank(address)
    return drives((f"pci:{address}" for address in addresses), extra, first)


def volume(layout: str, members: int, extra: str = "", size: str = "128MiB") -> str:
    names = json.dumps([f"d{n + 1}" for n in range(members)])
    head = f'[[volume]]\nname = "vol0"\nsize = "{size}"\nlayout = "{layout}"\ndrives = {names}\n'
    return f"{head}{extra}\n"


class Appliance:
    def __init__(self, tables: str, pollers: list[int]) -> None:
        self.folder = Path(tempfile.mkdtemp(dir="/run"))
        self.config = self.folder / "ballast.toml"
        self.log = self.folder / "log"
        head = f'state_dir = "state"\npollers = {pollers}\ncontrol_core = 1\nbuffers = "16MiB"\n'
        self.config.write_text(head + tables)
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command("serve"), stdout=log, stderr=log)

    def wait_until_ready(self) -> None:
        def answers() -> Any:
            assert self.process.poll() is None, "the appliance has ended"
            with contextlib.suppress(FileNotFoundError, ConnectionError):
                return self.status()

        wait_until("the appliance answers", answers)

    def stop(self) -> None:
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.stop()
        self.start()
        self.wait_until_ready()

    def command(self, *words: str) -> list[str]:
        return [BALLAST, *words, "--config", str(self.config)]

    def ask(self, *words: str) -> Any:
        return json.loads(run(*self.command(*words, "--json")))

    def status(self) -> Any:
        """Over the socket, because starting a program takes the guest a second."""
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(PATIENCE)
            control.connect(str(self.folder / "state/control.sock"))
            control.sendall(b'{"jsonrpc": "2.0", "id": 1, "method": "status"}\n')
            return json.loads(control.makefile().readline())["result"]

    def volume(self) -> Any:
        return self.status()["volumes"][0]

    def await_volume(self, state: str) -> None:
        wait_until(f"the volume is {state}", lambda: self.volume()["state"] == state, 0.5)

    def await_drive(self, name: str, *states: str) -> None:
        def state() -> Any:
            return next(one["state"] for one in self.status()["drives"] if one["name"] == name)

        wait_until(f"{name} is {' or '.join(states)}", lambda: state() in states)


class Scenario(unittest.TestCase):
    """On failure it prints the appliance's status and log, and the kernel's."""

    appliance: Appliance | None = None

    def serve(self, tables: str, pollers: list[int] | None = None) -> Appliance:
        self.appliance = Appliance(tables, pollers or [0])
        self.appliance.wait_until_ready()
        return self.appliance

    def run(self, result: unittest.TestResult | None = None) -> unittest.TestResult | None:
        assert result is not None
        before = len(result.errors) + len(result.failures)
        run("dmesg", "--clear")
        super().run(result)
        if len(result.errors) + len(result.failures) > before:
            print(run("dmesg")[-3000:], file=sys.stderr)
            if self.appliance:
                print(self.appliance.log.read_text()[-5000:], file=sys.stderr)
                print(attempt(*self.appliance.command("status")).stdout, file=sys.stderr)
        host.disconnect()
        if self.appliance:
            self.appliance.kill()
        return result
