"""What nvme-cli and the kernel ask of a target besides reads and writes."""

import json
from pathlib import Path

import host
from appliance import NQN, TOLERANT, Appliance, Scenario, drives, volume
from host import ALICE, BOB, Connection, Data
from machine import attempt, refusal, run, wait_until

WRITE_EXCLUSIVE = "--rtype=1"


def new_key(hmac: int) -> str:
    return run("nvme", "gen-dhchap-key", f"--hmac={hmac}", f"--nqn={ALICE}").strip()


def write_block(connection: Connection) -> str:
    """On one controller: the kernel would take the two hosts for paths to one disk."""
    options = ["--namespace-id=1", "--opcode=1", "--write", "--data-len=4096"]
    result = attempt(
        "nvme", "io-passthru", connection.controller, *options, "--input-file=/dev/zero"
    )
    return "ok" if result.returncode == 0 else result.stderr


class Hosts(Scenario):
    def serve_files(self, extra: str = "") -> Appliance:
        files = drives((f"file:d{n}" for n in range(3)), 'size = "256MiB"')
        return self.serve(files + volume("2+1", 3, extra, "32MiB") + TOLERANT)

    def test_a_host_that_is_not_listed_neither_sees_nor_connects(self) -> None:
        appliance = self.serve_files(f'hosts = ["{ALICE}"]')
        self.assertEqual((host.discover(name=ALICE), host.discover(name=BOB)), ({NQN}, set()))
        refusal(*host.connect_command(NQN, name=BOB))
        self.assertIn("is not allowed", run("dmesg"))
        appliance.ask("volume", "allow", "vol0", BOB)
        self.assertEqual(write_block(host.connect(NQN, name=BOB)), "ok")

    def test_authentication_with_right_and_wrong_keys(self) -> None:
        key, controller_key, wrong = new_key(0), new_key(2), new_key(1)
        secrets = f'secret = "{key}", controller_secret = "{controller_key}"'
        appliance = self.serve_files(f'hosts = [{{ nqn = "{ALICE}", {secrets} }}]')
        one_way, mutual = f"--dhchap-secret={key}", f"--dhchap-ctrl-secret={controller_key}"
        for options in [
            [],
            [f"--dhchap-secret={wrong}"],
            [one_way, f"--dhchap-ctrl-secret={wrong}"],
        ]:
            refusal(*host.connect_command(NQN, *options))
        for options in [[one_way], [one_way, mutual, *host.DIGESTS]]:
            run("dmesg", "--clear")
            self.assertEqual(write_block(host.connect(NQN, *options)), "ok")
            self.assertEqual("controller authenticated" in run("dmesg"), mutual in options)
            host.disconnect()
        told = appliance.log.read_text() + json.dumps(appliance.ask("status"))
        for secret in [key, controller_key]:
            self.assertNotIn(secret.split(":")[2], told)

    def test_reservation_conflicts_between_two_hosts_outlive_a_restart(self) -> None:
        appliance = self.serve_files()
        alice, bob = host.connect(NQN, name=ALICE), host.connect(NQN, name=BOB)

        def reservation(verb: str, who: Connection, *options: str) -> list[str | Path]:
            return ["nvme", f"resv-{verb}", who.controller, "--namespace-id=1", *options]

        run(*reservation("register", alice, "--nrkey=10", "--cptpl=3"))
        run(*reservation("register", bob, "--nrkey=11"))
        run(*reservation("acquire", alice, "--crkey=10", WRITE_EXCLUSIVE))
        message = refusal(*reservation("acquire", bob, "--crkey=11", WRITE_EXCLUSIVE))
        self.assertIn("Reservation Conflict", message)

        appliance.restart()
        for who in [alice, bob]:
            who.await_reconnection()
        self.assertEqual(write_block(alice), "ok")
        self.assertIn("Reservation Conflict", write_block(bob))
        run(*reservation("acquire", bob, "--crkey=11", "--prkey=10", "--racqa=1", WRITE_EXCLUSIVE))
        self.assertEqual(write_block(bob), "ok")
        self.assertIn("Reservation Conflict", write_block(alice))
        report = json.loads(run(*reservation("report", bob, "--eds", "--numd=255", "-o", "json")))
        self.assertEqual((report["rtype"], report["regctl"]), (1, 1))

    def test_a_volume_grows_while_mounted(self) -> None:
        appliance = self.serve_files()
        connection = host.connect(NQN)
        run("mkfs.ext4", "-q", "-b4096", connection.disk)
        with host.mounted(connection.disk) as folder:
            data = Data(folder / "data")
            data.write()
            appliance.ask("volume", "grow", "vol0", "--size=96MiB")
            wait_until("the host hears of it", lambda: connection.size() == 96 << 20)
            run("resize2fs", connection.disk)
            run("fallocate", "--length=48M", folder / "filler")
            Data(folder / "more").write()
            data.verify()
        run("e2fsck", "-fn", connection.disk)

    def test_resets_and_reconnects_under_load(self) -> None:
        self.serve_files()
        connection = host.connect(NQN, *host.DIGESTS)
        data = Data(connection.disk)
        with data.under_load(connection):
            for _ in range(4):
                run("nvme", "reset", connection.controller)
                other = host.connect(NQN, name=BOB)
                run("nvme", "disconnect", f"--device={other.controller.name}")
        data.verify()

    def test_nvme_cli_reads_identities_and_logs(self) -> None:
        self.serve_files()
        connection = host.connect(NQN)

        def ask(verb: str, device: Path = connection.controller) -> dict[str, int]:
            return dict(json.loads(run("nvme", verb, device, "--output-format=json")))

        self.assertEqual(ask("id-ns", connection.disk)["nsze"] * 4096, 32 << 20)
        self.assertEqual(ask("id-ctrl")["subnqn"], NQN)
        self.assertEqual(ask("smart-log")["critical_warning"], 0)
        self.assertIn("errors", ask("error-log"))
        vendor = ["nvme", "get-log", str(connection.controller), "--log-id=0xc0", "--log-len=512"]
        self.assertIn("Invalid", refusal(*vendor))
