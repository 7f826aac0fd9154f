"""Linux's native multipath, across two nodes that share a shelf."""

import host
from appliance import NQN, TOLERANT, Appliance, Scenario, blank_drives, volume
from host import Connection, Data
from machine import PLAIN, wait_until

PORTS = {"a": 4420, "b": 4421, "s": 4422}


def member(name: str, drives: str) -> str:
    head = f'listen = ["127.0.0.1:{PORTS[name]}"]\n[cluster]\nname = "pair"\nnode = "{name}"\n'
    head += 'secret_file = "/run/secret"\ntimeout = "6s"\n'
    for other, port in PORTS.items():
        head += f'[[cluster.member]]\nname = "{other}"\naddress = "127.0.0.1:{port + 10}"\n'
    return f"{head}shelf = true\n{drives}{volume('mirror', 2, size='32MiB')}{TOLERANT}"


def await_ana(connection: Connection, state: str) -> None:
    def is_so() -> bool:
        return next(connection.sysfs.glob("nvme*n1/ana_state")).read_text().strip() == state

    wait_until(f"{connection.controller} is {state}", is_so)


class Cluster(Scenario):
    def test_multipath_follows_a_takeover_and_a_giveback(self) -> None:
        with open("/run/secret", "w") as secret:
            secret.write("the secret of this scenario, and of nothing else")
        drives = blank_drives(PLAIN[:2], 'site = "s"\nowner = "a"')
        a, b, shelf = (Appliance(member(name, drives), [0]) for name in PORTS)
        self.appliance = b
        for appliance in (a, shelf):
            self.addCleanup(appliance.kill)
        self.addCleanup(host.disconnect)
        for appliance in (shelf, a, b):
            appliance.wait_until_ready()
        wait_until("b hears of the volume", lambda: host.discover(f"--trsvcid={PORTS['b']}"))
        first, second = (host.connect(NQN, f"--trsvcid={PORTS[name]}") for name in "ab")
        self.assertEqual(first.disk, second.disk)
        await_ana(second, "inaccessible")

        data = Data(first.disk)
        with data.under_load(first):
            a.kill()
            await_ana(second, "optimized")
            wait_until("fio writes through b", lambda: second.writes() > 8)
            a.start()
            a.wait_until_ready()
            first.await_reconnection()
            await_ana(first, "inaccessible")
            b.ask("cluster", "giveback")
            await_ana(first, "optimized")
            before = first.writes()
            wait_until("fio writes through a", lambda: first.writes() > before + 8)
        data.verify()
