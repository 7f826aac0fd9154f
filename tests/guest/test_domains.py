"""Failure domains that the PCIe driver finds by itself."""

from typing import Any

import host
from appliance import NQN, TOLERANT, Scenario, blank_drives, volume
from host import Data
from machine import PLAIN, SWITCH, SWITCH_PORT, SWITCHED, bind, remove, wait_until


class Domains(Scenario):
    def test_drives_that_vanish_with_their_switch_are_waited_for(self) -> None:
        tables = blank_drives([*SWITCHED, *PLAIN[:4]])
        tables += blank_drives(PLAIN[4:5], "spare = true", first=7)
        appliance = self.serve(tables + volume("4+2", 6) + TOLERANT)
        domains = appliance.status()["drives"][0]["domains"]
        self.assertEqual(domains, [f"pcie:{at}" for at in ("0000:0c:00.0", SWITCH, SWITCH_PORT)])
        data = Data(host.connect(NQN).disk)
        data.write()

        def after_settling() -> Any:
            """A lone failure that leaves the volume critical is rebuilt after 2 s."""
            drives = appliance.status()["drives"][:2]
            for drive in drives:
                self.assertNotEqual(drive["state"], "dead", drive)
            return all(0 < (one["wait_seconds_left"] or 0) < 295 for one in drives) and drives

        remove(SWITCH)
        for drive in wait_until("both have waited a while", after_settling, 1):
            self.assertIn(f"all 2 drives of pcie:{SWITCH_PORT} are out", drive["verdict"])
        self.assertEqual(len(appliance.volume()["members"]), 6)

        bind(*SWITCHED)
        appliance.await_volume("online")
        remove(PLAIN[0])
        remove(PLAIN[1])
        data.verify()
