"""The robot runs on a host of its own. This one is the station's, and a bridge stands between them."""

import json
import os
import signal
import struct
import subprocess
import tempfile
import time
import unittest
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zenoh
from broker_cli import Broker, broker, running, until

ROBOT = "tcp/10.99.0.2:7447"
ON_ROBOT = ("ip", "netns", "exec", "robot")
FORWARD = '{"linear": {"x": 0.5}}'
# The same, as protobuf.
FORWARD_BYTES = b"\x0a\x09\x09" + struct.pack("<d", 0.5)


def ip(arguments: str) -> None:
    subprocess.check_call(["ip", *arguments.split()])


def setUpModule() -> None:
    ip("link set lo up")
    ip("netns add robot")
    ip("netns add switch")
    ip("-n switch link add name bridge up type bridge")
    ip("link add wire type veth peer name near netns switch")
    ip("-n robot link add wire type veth peer name far netns switch")
    for host, port, address in (("", "near", "10.99.0.1"), ("-n robot", "far", "10.99.0.2")):
        ip(f"{host} address add {address}/24 dev wire")
        ip(f"{host} link set wire up")
        ip(f"-n switch link set {port} master bridge up")


def speed(robot: Broker) -> float:
    return float(robot.echo("moma_sim.truth")["linear"])


def python_session() -> zenoh.Session:
    settings = {
        "connect": {"endpoints": [ROBOT]},
        "listen": {"endpoints": []},
        "scouting": {"multicast": {"enabled": False}},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))


class Hosts(unittest.TestCase):
    def table(self, name: str, old: str = "", new: str = "") -> Path:
        text = Path(f"config/zenoh-{name}.ron").read_text().replace("tcp/127.0.0.1:7447", ROBOT)
        self.assertIn(old, text)
        path = Path(self.enterContext(tempfile.TemporaryDirectory())) / f"{name}.ron"
        path.write_text(text.replace(old, new))
        return path

    def test_either_side_may_start_first_restart_or_be_swapped(self) -> None:
        station = self.enterContext(broker(self.table("station")))
        for _ in range(2):
            until("it is alone", lambda: "link is down" in station.instance("robot")["health"])
            with broker(self.table("robot"), ON_ROBOT) as robot:
                until(
                    "the retained value comes",
                    lambda: station.echo("robot.stopped") == {"data": False},
                )
                with running(*station.command, "pub", "robot.cmd_vel", FORWARD, "--rate", "20"):
                    until("it drives", lambda: speed(robot) == 0.5)
                    station.publish("robot.stop", {})
                    until("the stop shows", lambda: station.echo("robot.stopped")["data"])
                    self.assertEqual(speed(robot), 0)
                robot.swap("link")
                station.run("restart", "robot")
                until("the retained value is fetched anew", lambda: station.echo("robot.odom"))
                values = station.call("robot.get", {"var_names": ["odom"]})
                self.assertGreater(
                    json.loads(values["msgs"][0])["pose"]["pose"]["position"]["x"], 0
                )

    def test_a_cut_stops_the_robot_and_no_old_command_is_played_after_it(self) -> None:
        robot = self.enterContext(broker(self.table("robot"), ON_ROBOT))
        station = self.enterContext(broker(self.table("station")))
        for outlasts_the_link in (False, True):
            with running(*station.command, "pub", "robot.cmd_vel", FORWARD, "--rate", "20"):
                until("it drives", lambda: speed(robot) == 0.5)
                ip("-n switch link set far nomaster")
                until("it has stopped", lambda: speed(robot) == 0)
            stopped = robot.counter("link", "received")
            if outlasts_the_link:
                until("the cut shows", lambda: station.instance("robot")["state"] == "unhealthy")
            else:
                # The last command must be older than `max_age_ms` when the link heals.
                until("time has passed", lambda: robot.run("echo", "base.odom", "-n", "15"))
            ip("-n switch link set far master bridge")
            until("odometry is back", lambda: station.echo("robot.odom"))
            # A reply shows that all that was sent before its request has arrived.
            station.call("robot.get", {"var_names": []})
            self.assertEqual((robot.counter("link", "received"), speed(robot)), (stopped, 0))
            self.assertEqual(station.instance("robot")["state"], "running")
        print(f"commands that came late and were dropped: {robot.counter('link', 'stale')}")

    def test_what_a_frozen_broker_reads_late_is_old(self) -> None:
        ports = '{"n": (topic: "n", message: "std_msgs.Int32")}'
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (folder / "frozen.ron").write_text(
            f"""Robot(plugins: {{
                "link": (plugin: "zenoh", run: Process, hang_ms: 60000,
                         config: (listen: ["{ROBOT}"], subscribe: {ports})),
                "sink": (plugin: "transform", config: (inputs: {{"n": "std_msgs.Int32"}}, outputs: {{"out": ()}})),
            }}, routes: [(from: "link.n", to: "sink.n", max_age_ms: 1000)])"""
        )
        robot = self.enterContext(broker(folder / "frozen.ron", ON_ROBOT))
        session = self.enterContext(python_session())

        def route() -> Any:
            return json.loads(robot.run("status", "--json"))["routes"][0]

        until("a sample passes", lambda: session.put("n", b"") or route()["delivered"])
        child = robot.instance("link")["pid"]
        os.kill(child, signal.SIGSTOP)
        try:
            until("it is frozen", lambda: ") T " in Path(f"/proc/{child}/stat").read_text())
            session.put("n", b"")
            # This is the freeze itself, which must outlast `max_age_ms`.
            time.sleep(1.2)
        finally:
            os.kill(child, signal.SIGCONT)
        until("the sample is dropped", lambda: route()["expired"])
        before = route()["delivered"]
        until("new ones pass", lambda: session.put("n", b"") or route()["delivered"] > before)

    def test_pythons_zenoh_drives_reads_and_asks(self) -> None:
        robot = self.enterContext(broker(self.table("robot"), ON_ROBOT))
        session = self.enterContext(python_session())
        odometry: list[zenoh.Sample] = []
        session.declare_subscriber("robots/*/odom", odometry.append)
        until("odometry comes", lambda: odometry)
        self.assertEqual(str(odometry[0].encoding), "application/protobuf;nav_msgs.Odometry")
        self.assertIn(b"base_link", odometry[0].payload.to_bytes())

        session.put(
            "robots/1/cmd_vel", FORWARD_BYTES, encoding="application/protobuf;std_msgs.Bool"
        )
        session.put("robots/1/cmd_vel", b"\xff")
        until("both are refused", lambda: robot.counter("link", "refused") == 2)
        self.assertEqual(robot.counter("link", "received"), 0)

        def drives() -> bool:
            session.put("robots/1/cmd_vel", FORWARD_BYTES)
            return b"\x09" + struct.pack("<d", 0.5) in odometry[-1].payload.to_bytes()

        until("the odometry shows the speed", drives)
        (reply,) = session.get("robots/1/blackboard/get", payload=b"\x0a\x04odom")
        assert reply.ok is not None
        self.assertIn(b"nav_msgs/Odometry", reply.ok.payload.to_bytes())

    def test_clients_meet_through_a_router_that_comes_late_and_restarts(self) -> None:
        listen, connect = f'listen: ["{ROBOT}"]', f'connect: ["{ROBOT}"]'
        robot_table = self.table("robot", listen, f"mode: Client, {connect}")
        self.enterContext(broker(robot_table))
        station = self.enterContext(
            broker(self.table("station", connect, f"mode: Client, {connect}"))
        )
        router = robot_table.with_name("router.ron")
        router.write_text(
            f'Robot(plugins: {{"router": (plugin: "zenoh", config: (mode: Router, {listen}))}}, routes: [])'
        )
        for _ in range(2):
            until("it is alone", lambda: station.instance("robot")["state"] == "unhealthy")
            with ExitStack() as stack:
                stack.enter_context(broker(router, ON_ROBOT))
                self.assertEqual(station.echo("robot.odom")["child_frame_id"], "base_link")
                self.assertEqual(station.echo("robot.stopped"), {"data": False})


if __name__ == "__main__":
    unittest.main()
