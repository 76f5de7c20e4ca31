"""The released build of each plugin between a phone and the wheels, in today's broker."""

import os
import shutil
import socket
import struct
import subprocess
import tempfile
import threading
import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from broker_cli import Broker, broker, until

RELEASED = Path(os.environ["RELEASED_LIBRARIES"])
TODAY = Path(shutil.which("broker") or "broker").parent
TABLES = Path("tests/releases/0.1/tables")
CHAIN = {
    "android": "android_tcp",
    "joystick": "transform",
    "mux": "mux",
    "base": "base_driver",
    "gripper": "gripper_driver",
    "can": "can_distributor",
    "moma_sim": "moma_sim",
}
FORWARD = struct.pack(">BH", 1, 16) + struct.pack("<I3f", 3, 0.0, 1.0, 0.0)


def replace(text: str, old: str, new: str) -> str:
    assert old in text, f"the released table has no `{old}`"
    return text.replace(old, new)


def released_table(folder: Path, run: str = "Loop", first: str = "") -> Path:
    """The released robot on free ports, with the released libraries. `first` is a further key."""
    text = (TABLES / "robot.ron").read_text()
    for plugin in CHAIN.values():
        library = RELEASED / f"lib{plugin}.so"
        text = replace(text, f'plugin: "{plugin}"', f'plugin: "{library}", run: {run}')
    text = replace(text, "127.0.0.1:1717", "127.0.0.1:0")
    text = replace(text, "127.0.0.1:8717", "127.0.0.1:0")
    text = replace(text, "127.0.0.0/24", "127.0.96.0/24")
    shutil.copy(TABLES / "modulo_base.json", folder)
    table = folder / "robot.ron"
    table.write_text(replace(text, "Robot(", f"Robot({first}"))
    return table


@contextmanager
def stick_held(robot: Broker) -> Iterator[None]:
    """A phone that drives forward. The block fails if the connection breaks."""
    port = int(robot.instance("android")["listeners"][0].rsplit(":", 1)[1])
    done = threading.Event()
    with socket.create_connection(("127.0.0.1", port)) as phone:

        def send() -> None:
            while not done.wait(0.05):
                phone.sendall(FORWARD)

        sender = threading.Thread(target=send)
        sender.start()
        try:
            yield
            assert sender.is_alive(), "the phone's connection broke"
        finally:
            done.set()
            sender.join()


def speed(robot: Broker) -> float:
    return float(robot.echo("base.odom")["twist"]["twist"]["linear"]["x"])


def distance(robot: Broker) -> float:
    return float(robot.echo("base.odom")["pose"]["pose"]["position"]["x"])


def drives_on(robot: Broker, start: float) -> float:
    """Waits until the robot is beyond `start`, and returns where it is."""
    assert distance(robot) >= start, "the odometry has jumped back"
    until("the robot drives on", lambda: distance(robot) > start + 0.02 and speed(robot) > 0.4)
    return distance(robot)


class ReleasedLibraries(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_they_drive_and_are_swapped_for_themselves_and_for_todays_builds(self) -> None:
        for run in ["Loop", "Thread", "Process"]:
            table = released_table(self.folder, run)
            with self.subTest(run), broker(table) as robot, stick_held(robot):
                reached = drives_on(robot, 0.0)
                for builds in [RELEASED, TODAY]:
                    for name, plugin in CHAIN.items():
                        before = robot.instance(name)["build"]
                        robot.run("swap", name, str(builds / f"lib{plugin}.so"))
                        after = robot.instance(name)
                        self.assertEqual(after["build"] == before, builds == RELEASED, name)
                        self.assertEqual((after["restarts"], after["rollbacks"]), (0, 0), name)
                        reached = drives_on(robot, reached)

    def test_the_released_mux_latches_and_its_latch_crosses_a_swap_to_todays(self) -> None:
        with broker(released_table(self.folder)) as robot, stick_held(robot):
            drives_on(robot, 0.0)
            robot.publish("mux.stop", {})
            until("the robot stands", lambda: speed(robot) == 0)
            robot.run("swap", "mux", str(TODAY / "libmux.so"))
            self.stands_still(robot)
            robot.publish("mux.release", {})
            drives_on(robot, distance(robot))

    def test_the_tables_stop_binds_the_released_base(self) -> None:
        for run in ["Loop", "Thread", "Process"]:
            table = released_table(self.folder, run, 'stop: {"base.cmd_vel": Zero},')
            with self.subTest(run), broker(table) as robot, stick_held(robot):
                drives_on(robot, 0.0)
                robot.run("stop")
                until("the robot stands", lambda: speed(robot) == 0)
                self.stands_still(robot)
                robot.run("swap", "base", str(RELEASED / "libbase_driver.so"))
                with self.assertRaises(subprocess.CalledProcessError):
                    robot.publish("base.cmd_vel", {"linear": {"x": 0.2}})
                self.stands_still(robot)
                robot.run("release")
                drives_on(robot, distance(robot))

    def stands_still(self, robot: Broker) -> None:
        """Checks that the robot stays where it is while the phone sends ten more commands."""
        here, commands = distance(robot), self.commands(robot)
        until("the phone has sent more", lambda: self.commands(robot) >= commands + 10)
        self.assertEqual(distance(robot), here)

    def commands(self, robot: Broker) -> int:
        routes = robot.status()["routes"]
        return int(next(r["delivered"] for r in routes if r["from"] == "android.command"))


if __name__ == "__main__":
    unittest.main()
