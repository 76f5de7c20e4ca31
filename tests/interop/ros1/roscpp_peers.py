"""The plugin among roscpp nodes, which differ from rospy's in how calls fail."""

import os
import subprocess
import tempfile
import unittest
from collections.abc import Callable
from pathlib import Path

from broker_cli import PATIENCE, Broker, broker, running, until
from tables import MASTER, master, master_state, tool

RELAY = """Robot(plugins: {
    "ros": (plugin: "ros1", config: (
        serve: {"near": (service: "/near", ros_type: "std_srvs/SetBool", timeout_ms: TIMEOUT)},
        call: {"far": (service: "/far", ros_type: "std_srvs/SetBool", timeout_ms: 600000)},
        subscribe: {"in": (topic: "/in", message: "std_msgs.String")},
        publish: {"out": (topic: "/out", message: "std_msgs.String", retained: true)})),
    "gate": (plugin: "transform", config: (
        inputs: {"in": "std_srvs.SetBoolRequest"}, outputs: {"out": (when: "PASSES")})),
}, routes: [(from: "ros.near", to: "gate.in"), (from: "gate.out", to: "ros.far"),
            (from: "ros.far_reply", to: "ros.near_reply"), (from: "ros.in", to: "ros.out")])"""


class Roscpp(unittest.TestCase):
    program: Path

    @classmethod
    def setUpClass(cls) -> None:
        folder = cls.enterClassContext(tempfile.TemporaryDirectory())
        cls.program = Path(folder) / "nodes"
        flags = tool("pkg-config", "--cflags", "--libs", "roscpp").split()
        source = Path(__file__).with_name("nodes.cpp")
        subprocess.check_call(["g++", "-std=c++17", "-w", source, "-o", cls.program, *flags])
        os.environ.pop("ROS_HOSTNAME", None)
        os.environ.update(ROS_MASTER_URI=MASTER, ROS_IP="127.0.0.1", ROS_HOME=folder)

    def relay(self, timeout_ms: int, passes: str) -> Broker:
        table = self.program.with_name("relay.ron")
        table.write_text(RELAY.replace("TIMEOUT", str(timeout_ms)).replace("PASSES", passes))
        self.enterContext(master())
        robot = self.enterContext(broker(table))
        self.assertEqual(self.node("server")(""), '"ready"')
        until("both services are offered", lambda: "'/near'" in str(master_state()))
        return robot

    def node(self, name: str) -> Callable[[str], str]:
        """Runs a node of `nodes.cpp`, and gives a way to write to it and read its next line."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self.enterContext(running("timeout", str(PATIENCE), self.program, name, **pipes))

        def exchange(text: str) -> str:
            assert process.stdin is not None and process.stdout is not None
            print(text, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        return exchange

    def test_a_persistent_client_goes_on_after_a_timeout_and_a_swap(self) -> None:
        robot, call = self.relay(2000, "data"), self.node("client")
        self.assertEqual([call("1"), call("0"), call("1")], ["true", "false", "true"])
        robot.swap("ros")
        self.assertEqual(call("1"), "true")

    def test_a_service_that_returns_false_fails_its_relay_at_once_and_with_a_reason(self) -> None:
        # The client is ended long before this timeout.
        self.relay(600000, "true")
        call = self.node("client")
        self.assertEqual([call("0"), call("1")], ["false", "true"])
        command = ["rosservice", "call", "/near", "false"]
        said = subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE, check=False
        )
        self.assertIn("/far: the service returned false", said.stderr)

    def test_a_latched_topic_passes_both_ways(self) -> None:
        self.relay(2000, "true")
        self.assertEqual(self.node("talker")(""), '"hola"')


if __name__ == "__main__":
    unittest.main()
