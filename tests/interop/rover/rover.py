"""The shipped rover, as its tutorial runs it."""

import base64
import json
import math
import random
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import pynmea2
from broker_cli import broker, running, until

FORWARD = json.dumps({"linear": {"x": 0.3}})


class Rover(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_it_drives_through_a_stop_an_unplug_and_a_replug(self) -> None:
        # A gamepad on the machine that runs the test must not take part.
        table = Path("config/rover.ron").read_text()
        (self.folder / "rover.ron").write_text(table.replace("(deadman:", '(name: "?", deadman:'))
        script = shutil.copy("config/rover_mocks.py", self.folder)
        log = self.folder / "wheels"
        robot = self.enterContext(broker(self.folder / "rover.ron"))

        def x() -> float:
            return float(robot.echo("base.odom")["pose"]["pose"]["position"]["x"])

        def wheels(speeds: str) -> None:
            until(f"the wheels have {speeds}", lambda: log.read_text().endswith(f" {speeds}\n"))

        def states() -> set[str]:
            return {robot.instance(it)["state"] for it in ("motor", "base", "gps", "imu_port")}

        def driver():  # type: ignore[no-untyped-def]
            return running(*robot.command, "pub", "mux.script", FORWARD, "--rate", "20")

        reached = 0.0
        for resets in range(2):
            until("all is unplugged", lambda: states() == {"unhealthy"})
            self.assertIn("mocks/motor", robot.instance("motor")["health"])
            with log.open("w") as out, running(sys.executable, script, stdout=out):
                until("all is plugged in", lambda: states() == {"running"})
                self.assertGreaterEqual(x(), reached)
                self.assertEqual(robot.counter("base", "resets"), resets)
                with driver():
                    # 0.3 m/s on wheels of 5 cm, at 1000 ticks a turn.
                    wheels("955 955")
                    robot.swap("base")
                    robot.swap("motor")
                    until("it has driven", lambda goal=reached + 0.2: x() > goal)
                    self.assertGreater(robot.echo("gps.fix")["longitude"], 11.4999)
                    self.assertAlmostEqual(robot.echo("imu.data")["linear_acceleration"]["z"], 9.81)
                    robot.run("stop")
                    wheels("0 0")
                reached = x()
                until("it is released", lambda: not subprocess.call([*robot.command, "release"]))

    def test_nmea_agrees_with_pynmea2(self) -> None:
        table = self.folder / "gps.ron"
        table.write_text('Robot(plugins: {"gps": (plugin: "nmea")}, routes: [])')
        robot, rng = self.enterContext(broker(table)), random.Random(1)

        def through(sentence: pynmea2.NMEASentence, port: str):  # type: ignore[no-untyped-def]
            frame = json.dumps({"data": base64.b64encode(str(sentence).encode()).decode()})
            with running(*robot.command, "pub", "gps.rx", frame, "--rate", "100"):
                return robot.echo(port)

        for talker, north, east in (("GP", *"NE"), ("GN", *"SE"), ("GL", *"NW"), ("GA", *"SW")):
            latitude = f"{rng.randrange(90):02}{rng.uniform(0, 59):010.7f}"
            longitude = f"{rng.randrange(180):03}{rng.uniform(0, 59):010.7f}"
            place = (latitude, north, longitude, east)
            altitude, geoid, knots, course = (f"{rng.uniform(0, 359):.2f}" for _ in range(4))
            rest = ("4", "12", "0.6", altitude, "M", f"-{geoid}", "M", "1.0", "0000")
            gga = pynmea2.GGA(talker, "GGA", ("010203.40", *place, *rest))
            fix = through(gga, "gps.fix")
            self.assertAlmostEqual(fix["latitude"], gga.latitude, 10)
            self.assertAlmostEqual(fix["longitude"], gga.longitude, 10)
            self.assertAlmostEqual(fix["altitude"], gga.altitude + float(gga.geo_sep), 3)
            rest = (knots, course, "010126", "", "", "R")
            rmc = pynmea2.RMC(talker, "RMC", ("010203.40", "A", *place, *rest))
            linear = through(rmc, "gps.velocity")["twist"]["linear"]
            speed = math.hypot(linear["x"], linear["y"])
            self.assertAlmostEqual(speed * 3600 / 1852, rmc.spd_over_grnd, 3)
            heading = math.degrees(math.atan2(linear["x"], linear["y"])) % 360
            self.assertAlmostEqual(heading, rmc.true_course, 3)


if __name__ == "__main__":
    unittest.main()
