"""The shipped tables, unchanged, among real ROS 1 programs."""

import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import unittest
import xmlrpc.client
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from broker_cli import PATIENCE, Broker, broker, running, until
from genpy import generate_initpy, generator

# Not the usual port, so that only a node that honours the variable finds it.
MASTER = "http://localhost:11411"
NODES = Path(__file__).with_name("nodes.py")
OWN_TYPES = """Robot(plugins: {
    "ros": (plugin: "ros1", config: (definitions: ["demo"],
        subscribe: {"in": (topic: "/in", message: "demo/Everything")},
        publish: {"out": (topic: "/out", message: "demo/Everything", retained: true)},
        serve: {"toggle": (service: "/toggle", ros_type: "std_srvs/SetBool")})),
    "not": (plugin: "transform", config: (inputs: {"in": "std_srvs.SetBoolRequest"}, outputs: {
        "out": (message: "std_srvs.SetBoolResponse", set: {"success": "!data", "message": "'hola'"})})),
}, routes: [(from: "ros.in", to: "ros.out"), (from: "ros.toggle", to: "not.in"),
            (from: "not.out", to: "ros.toggle_reply")])"""

STATIC = """Robot(plugins: {"ros": (plugin: "ros1", config: (definitions: ["ros"],
    subscribe: {"in": (topic: "/tf_static", message: "tf2_msgs/TFMessage", retained: true)},
    publish: {"out": (topic: "/tf_again", message: "tf2_msgs/TFMessage", retained: true)})),
}, routes: [(from: "ros.in", to: "ros.out")])"""


def master_state() -> Any:
    try:
        with xmlrpc.client.ServerProxy(MASTER) as proxy:
            answer: Any = proxy.getSystemState("/test")
            return answer[2]
    except ConnectionError:
        return None


@contextmanager
def master() -> Iterator[None]:
    with running("rosmaster", "--core", "-p", "11411", env={**os.environ, "ROS_IP": "127.0.0.1"}):
        until("the master answers", master_state)
        yield


def tool(*command: str) -> str:
    return subprocess.check_output(command, text=True, timeout=PATIENCE)


def read(topic_field: str) -> str:
    return tool("rostopic", "echo", "-n", "1", topic_field).split()[0]


@contextmanager
def node(name: str) -> Iterator[Callable[[], Any]]:
    """Runs a node of `nodes.py`, and gives a way to read its next line."""
    command = ["timeout", str(2 * PATIENCE), sys.executable, str(NODES), name]
    with running(*command, stdout=subprocess.PIPE) as process:
        lines = process.stdout
        assert lines is not None
        yield lambda: json.loads(lines.readline())


class Tables(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree("config", self.folder, dirs_exist_ok=True)
        self.generated = self.folder / "generated"
        os.environ.pop("ROS_HOSTNAME", None)
        os.environ.update(ROS_MASTER_URI=MASTER, ROS_IP="127.0.0.5", ROS_HOME=str(self.folder))
        os.environ["PYTHONPATH"] = str(self.generated)

    def generate(self, package: Path, search: dict[str, list[str]]) -> None:
        """Does what catkin would, so that rospy has the types from ROS's own generator."""
        search[package.name] = [str(package / "msg")]
        for kind, maker in (("msg", generator.MsgGenerator()), ("srv", generator.SrvGenerator())):
            if files := [str(file) for file in package.glob(f"{kind}/*.{kind}")]:
                out = str(self.generated / package.name / kind)
                self.assertEqual(maker.generate_messages(package.name, files, out, search), 0)
                generate_initpy.write_modules(out)

    def define(self, *types: Any) -> dict[str, list[str]]:
        """Writes the `.msg` files of standard types, and gives the folders to search for them."""
        search = {}
        for used in types:
            package, name = used._type.split("/")
            (self.folder / package).mkdir(exist_ok=True)
            (self.folder / package / f"{name}.msg").write_text(used._full_text.split("\n===")[0])
            search[package] = [str(self.folder / package)]
        return search

    def drive(self, robot: Broker) -> None:
        start = float(read("/odom/pose/pose/position/x"))
        forward = ["/smooth_cmd_vel", "geometry_msgs/Twist", "{linear: {x: 0.5}}"]
        with running("rostopic", "pub", "-r", "10", *forward):
            until("it has moved", lambda: float(read("/odom/pose/pose/position/x")) > start + 0.2)
        until("it stands", lambda: robot.echo("moma_sim.truth")["linear"] == 0)

    def test_rostopic_drives_the_base_before_and_after_the_master_restarts(self) -> None:
        with ExitStack() as first:
            robot = self.enterContext(broker(self.folder / "moma.ron"))
            until(
                "it waits", lambda: "waiting for the ROS master" in robot.instance("ros")["health"]
            )
            first.enter_context(master())
            self.drive(robot)
            self.assertIn("http://127.0.0.5:", tool("rosnode", "info", "/moma_driver"))
            self.assertIn("xmlrpc reply", tool("rosnode", "ping", "-c", "1", "/moma_driver"))
        with master():
            self.drive(robot)
            with running("rostopic", "pub", "/hand_position", "std_msgs/Float64", "0.03125"):
                until("the hand closes", lambda: read("/hand_state/position") == "[0.03125]")
            tool("rosnode", "kill", "/moma_driver")
            until("it has left", lambda: "/moma_driver" not in str(master_state()))
            self.assertEqual(robot.instance("ros")["state"], "unhealthy")
            robot.run("restart", "ros")
            self.assertEqual(read("/odom/child_frame_id"), '"base_link"')

    def test_a_subscriber_misses_nothing_in_a_swap_and_the_node_leaves_cleanly(self) -> None:
        os.environ["ROS_HOSTNAME"] = "localhost"
        with master():
            with broker(self.folder / "moma.ron") as robot:
                echo = ["timeout", str(PATIENCE), "rostopic", "echo", "-p", "/odom/header/seq"]
                unbuffered = {**os.environ, "PYTHONUNBUFFERED": "1"}
                with running(*echo, stdout=subprocess.PIPE, env=unbuffered) as process:
                    assert process.stdout is not None
                    numbers = (
                        int(line.split(",")[1]) for line in process.stdout if line[0].isdigit()
                    )
                    seen = [next(numbers)]
                    for _ in range(3):
                        robot.swap("ros")
                    last = int(read("/odom/header/seq"))
                    while seen[-1] < last:
                        seen.append(next(numbers))
                self.assertEqual(seen, list(range(seen[0], last + 1)))
                self.assertIn("http://localhost:", tool("rosnode", "info", "/moma_driver"))
            self.assertNotIn("/moma_driver", str(master_state()))

    def test_a_master_elsewhere_brings_advice_to_set_an_address(self) -> None:
        tool("ip", "address", "replace", "10.99.0.1/32", "dev", "lo")
        del os.environ["ROS_IP"]
        os.environ["ROS_MASTER_URI"] = "http://10.99.0.1:11412"
        elsewhere = {**os.environ, "ROS_IP": "10.99.0.1"}
        self.enterContext(running("rosmaster", "--core", "-p", "11412", env=elsewhere))
        with broker(self.folder / "moma.ron") as robot:
            until("it has joined", lambda: robot.counter("ros", "registrations"))
            self.assertIn("set ROS_IP", robot.instance("ros")["health"])

    def test_a_coordinator_stores_a_result_and_the_broker_calls_a_module(self) -> None:
        with master(), broker(self.folder / "markovito.ron") as robot:
            with node("coordinator") as said:
                answer = said()
            self.assertEqual((answer["names"], answer["missing"]), (["meta"], ["nothing"]))
            self.assertEqual(json.loads(answer["msgs"][0]), {"x": 1.5})
            with node("module") as said:
                self.assertTrue(said()["ready"])
                arguments = ['{"x": 2}', '{"data": 0.2}']
                call = {"basic_mod": "PYTHON_BM", "function": "graspObject", "msgs": arguments}
                result = robot.call("modules.call", call)
                self.assertEqual(said()["rostypes"], ["geometry_msgs/Point", "std_msgs/Float64"])
            self.assertEqual((result["status"], result["names"]), ("OK", ["success", "final_pos"]))
            stored = robot.call("blackboard.get", {"var_names": ["final_pos"]})
            self.assertEqual(json.loads(stored["msgs"][0])["x"], 2)

    def test_a_phone_waits_for_a_slow_control_node_and_obeys_the_stop(self) -> None:
        self.generate(self.folder / "ros/oark", {})
        os.environ["VIDEO_SECONDS"] = "6"
        self.addCleanup(os.environ.pop, "VIDEO_SECONDS")
        table = self.folder / "oark.ron"
        # So that a slow machine does not make the phone seem silent.
        table.write_text(
            table.read_text().replace("move_first:", "idle_timeout_ms: 60000, move_first:")
        )
        with master(), broker(table) as robot, node("control") as said:
            originals = [
                "e2c9c4a808bfa8ef83980bb0222137bf",
                "423d3f21de384d986974456ee36d344c",
                "386f9a569a619dc2d2a1978309263f0a",
            ]
            self.assertEqual(said(), {"ready": True, "md5": originals})
            with socket.create_connection(("127.0.0.1", 1717), PATIENCE) as phone:
                phone.sendall(b"\x02\0\0")
                answer = phone.recv(1000)
                self.assertEqual((answer[0], answer[3]), (3, 2))
                self.assertIn("Señal".encode(), answer)
                self.assertEqual(said(), {"connected": "127.0.0.1"})

                def steer(forward: float) -> None:
                    before = robot.counter("android", "commands")
                    phone.sendall(b"\x01\0\x10" + struct.pack("<I3f", 3, 0, forward, -0.5))
                    until("it is read", lambda: robot.counter("android", "commands") > before)

                def hears(forward: float) -> None:
                    self.assertEqual(said(), {"values": [0, forward, -0.5]})

                steer(1)
                hears(1)
                robot.run("stop")
                hears(0)
                steer(1)
                robot.run("release")
                for sent, heard in ((1, 0), (0, 0), (1, 1)):
                    steer(sent)
                    hears(heard)
            self.assertCountEqual(
                [said(), said()], [{"values": [0, 0, -0.5]}, {"disconnected": True}]
            )

    def test_a_late_subscriber_gets_the_static_frames_of_every_publisher(self) -> None:
        from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3
        from std_msgs.msg import Header

        search = self.define(Header, Quaternion, Transform, TransformStamped, Vector3)
        self.generate(self.folder / "ros/tf2_msgs", search)
        (self.folder / "static.ron").write_text(STATIC)
        self.enterContext(master())
        robot = self.enterContext(broker(self.folder / "static.ron"))
        frames = ["camera", "imu", "laser"]
        for count, frame in enumerate(frames):
            message = f"{{transforms: [{{child_frame_id: {frame}}}]}}"
            self.enterContext(
                running("rostopic", "pub", "/tf_static", "tf2_msgs/TFMessage", message)
            )
            until("it is heard", lambda count=count: robot.counter("ros", "received") > count)
            robot.swap("ros")
        retained = robot.echo("ros.in")["transforms"]
        self.assertEqual([transform["child_frame_id"] for transform in retained], frames)
        with node("frames") as said:
            self.assertEqual(said(), {"frames": frames})

    def test_own_types_a_latched_topic_and_an_offered_service(self) -> None:
        from geometry_msgs.msg import Point
        from std_msgs.msg import Header

        demo = shutil.copytree("plugins/support/rosmsg/tests/demo", self.folder / "demo")
        self.generate(demo, self.define(Header, Point))
        (self.folder / "own.ron").write_text(OWN_TYPES)
        with master(), broker(self.folder / "own.ron") as robot:
            message = "{small: -2, pair: [1, 65535], code: [1, 2, 3], parts: [{weight: 1.5}], where: {y: 2}}"
            with running("rostopic", "pub", "/in", "demo/Everything", message):
                until("it is heard", lambda: robot.counter("ros", "received"))
            text = tool("rostopic", "echo", "-n", "1", "/out")
            for part in ("small: -2", "pair: [1, 65535]", "weight: 1.5", "y: 2.0"):
                self.assertIn(part, text)
            with node("recorder") as said:
                self.assertEqual(said(), {"md5_agrees": True, "pair": [1, 65535]})
            self.assertEqual(tool("rosservice", "type", "/toggle").strip(), "std_srvs/SetBool")
            reply = tool("rosservice", "call", "/toggle", "false")
            self.assertEqual(reply.split(), ["success:", "True", "message:", '"hola"'])


if __name__ == "__main__":
    unittest.main()
