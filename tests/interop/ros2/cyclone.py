"""Cyclone DDS, under the names and types by which ROS 2 uses it."""

import itertools
import os
import re
import shutil
import tempfile
import unittest
from pathlib import Path
from typing import Any

from broker_cli import broker, until
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from rosbags.typesys import Stores, get_typestore

DOMAIN = 17
RELIABLE = Policy.Reliability.Reliable(0)
LATCHED = Qos(RELIABLE, Policy.Durability.TransientLocal)
F64: Any = types.float64
ARRAY: Any = types.array
LIST: Any = types.sequence


def message(ros_type: str, **fields: Any) -> Any:
    package, name = ros_type.split("/")
    return make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields)


Time = message("builtin_interfaces/Time", sec=types.int32, nanosec=types.uint32)
Header = message("std_msgs/Header", stamp=Time, frame_id=str)
Bool = message("std_msgs/Bool", data=bool)
Vector = message("geometry_msgs/Vector3", x=F64, y=F64, z=F64)
Quaternion = message("geometry_msgs/Quaternion", x=F64, y=F64, z=F64, w=F64)
Twist = message("geometry_msgs/Twist", linear=Vector, angular=Vector)
TwistStamped = message("geometry_msgs/TwistStamped", header=Header, twist=Twist)
Odometry = message(
    "nav_msgs/Odometry",
    header=Header,
    child_frame_id=str,
    position=Vector,
    orientation=Quaternion,
    pose_covariance=ARRAY[F64, 36],
    twist=Twist,
    twist_covariance=ARRAY[F64, 36],
)
Frame = message(
    "geometry_msgs/TransformStamped", header=Header, child=str, at=Vector, turn=Quaternion
)
Frames = message("tf2_msgs/TFMessage", transforms=LIST[Frame])
Joints = message(
    "sensor_msgs/JointState",
    header=Header,
    name=LIST[str],
    position=LIST[F64],
    velocity=LIST[F64],
    effort=LIST[F64],
)
Own = message(
    "demo/Own",
    flags=types.uint8,
    pair=ARRAY[types.int16, 2],
    names=LIST[str],
    when=Time,
    big=types.int64,
)
OWN_DEFINITION = """uint8 LIMIT = 3
byte flags 7
int16[2] pair [1, 2]
string<=8[<=4] names
builtin_interfaces/Time when  # a comment
int64 big
"""
OWN_TABLE = """Robot(plugins: {
    "ros": (plugin: "ros2", run: Process, config: (definitions: ["demo"],
        subscribe: {"in": (topic: "/in", message: "demo/msg/Own"),
                    "both_in": (topic: "/both", message: "geometry_msgs.TwistStamped")},
        publish: {"out": (topic: "/out", message: "demo/msg/Own"),
                  "both_out": (topic: "/both", message: "geometry_msgs.TwistStamped")})),
}, routes: [(from: "ros.in", to: "ros.out"), (from: "ros.both_in", to: "ros.both_out")])"""
FORWARD = Twist(Vector(0.5, 0, 0), Vector(0, 0, 0))


def latest(reader: Any) -> Any:
    return next(
        (sample for sample in reversed(reader.take(100)) if sample.sample_info.valid_data), None
    )


HUMBLE = get_typestore(Stores.ROS2_HUMBLE).fielddefs
NUMBERS = itertools.cycle(range(1, 100))


def sample_of(node: Any) -> tuple[Any, Any]:
    """The IDL type for a field of one of rosbags' definitions, and a value of it."""
    match node[0].name, node[1]:
        case "BASE", ("string", _):
            return str, f"text {next(NUMBERS)}"
        case "BASE", ("bool", _):
            return bool, True
        case "BASE", (name, _):
            return getattr(types, "uint8" if name == "byte" else name), next(NUMBERS)
        case "NAME", name:
            return standard(name.replace("/msg/", "/"))
        case kind, (inner, size):
            items = [sample_of(inner) for _ in range(size if kind == "ARRAY" else 3)]
            item = items[0][0]
            return ARRAY[item, size] if kind == "ARRAY" else LIST[item], [it for _, it in items]
    raise ValueError(node)


def standard(name: str, made: dict[str, Any] = {}) -> tuple[Any, Any]:  # noqa: B006
    fields = {field: sample_of(node) for field, node in HUMBLE[name.replace("/", "/msg/")][1]}
    kind = made.setdefault(name, message(name, **{field: it[0] for field, it in fields.items()}))
    return kind, kind(*(value for _, value in fields.values()))


class Cyclone(unittest.TestCase):
    def setUp(self) -> None:
        os.environ["ROS_DOMAIN_ID"] = str(DOMAIN)
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree("config", self.folder, dirs_exist_ok=True)
        self.participant = DomainParticipant(DOMAIN)

    def tearDown(self) -> None:
        del self.participant

    def reader(self, topic: str, kind: Any, qos: Any = None) -> Any:
        return DataReader(self.participant, Topic(self.participant, f"rt{topic}", kind), qos)

    def writer(self, topic: str, kind: Any) -> Any:
        return DataWriter(self.participant, Topic(self.participant, f"rt{topic}", kind))

    def test_it_drives_the_base_and_reads_it_across_a_swap(self) -> None:
        commands, odometry = (
            self.writer("/cmd_vel", Twist),
            self.reader("/odom", Odometry, Qos(RELIABLE)),
        )
        robot = self.enterContext(broker(self.folder / "ros2.ron"))
        for _ in range(2):
            start = robot.echo("moma_sim.truth")["x"]

            def arrived(mark: float = start + 0.2) -> bool:
                commands.write(FORWARD)
                sample = latest(odometry)
                return bool(sample and sample.position.x > mark and sample.twist.linear.x == 0.5)

            until("it has driven", arrived)
            until("it stands", lambda: robot.echo("moma_sim.truth")["linear"] == 0)
            self.assertEqual(robot.instance("ros")["health"], "")
            robot.swap("ros")
        frames, joints = self.reader("/tf", Frames), self.reader("/joint_states", Joints)
        (frame,) = until("a frame comes", lambda: latest(frames)).transforms
        self.assertEqual(
            (frame.header.frame_id, frame.child, frame.turn.w), ("odom", "base_link", 1)
        )
        self.assertGreater(frame.at.x, 0.4)
        self.assertEqual(until("the hand shows", lambda: latest(joints)).name, ["gripper"])
        stopped = self.reader("/stopped", Bool, LATCHED)
        self.assertFalse(until("the retained message comes", lambda: latest(stopped)).data)

    def test_the_standard_messages_have_humbles_bytes(self) -> None:
        files = Path("plugin-api/internal/messages/proto/standard").iterdir()
        names = [
            f"{it.stem}/{n}" for it in files for n in re.findall(r"message (\w+)", it.read_text())
        ]
        self.assertGreater(len(names), 50)
        numbers = range(len(names))
        subscribe, publish = (
            ", ".join(f'"{way}{n}": (topic: "/{way}{n}", message: "{names[n]}")' for n in numbers)
            for way in ("in", "out")
        )
        routes = ", ".join(f'(from: "ros.in{n}", to: "ros.out{n}")' for n in numbers)
        (self.folder / "all.ron").write_text(
            f"""Robot(plugins: {{"ros": (plugin: "ros2", run: Process, config: (
                subscribe: {{{subscribe}}}, publish: {{{publish}}}))}}, routes: [{routes}])"""
        )
        self.enterContext(broker(self.folder / "all.ron"))
        peers = [
            (name, sent, self.writer(f"/in{n}", kind), self.reader(f"/out{n}", kind))
            for n, name in enumerate(names)
            for kind, sent in [standard(name)]
        ]
        for name, sent, into, back in peers:
            got = until(name, lambda w=into, r=back, it=sent: w.write(it) or latest(r))  # type: ignore[misc]
            self.assertEqual(got.serialize(), sent.serialize(), name)

    def test_a_mismatch_is_named_in_health(self) -> None:
        robot = self.enterContext(broker(self.folder / "ros2.ron"))
        self.assertIn("no other node", robot.instance("ros")["health"])
        for make, words in (
            (lambda: self.reader("/odom", Odometry, LATCHED), "/odom: QoS mismatch in Durability"),
            (lambda: self.writer("/cmd_vel", TwistStamped), "/cmd_vel: a publisher has the type"),
        ):
            endpoint = make()
            until(words, lambda words=words: words in robot.instance("ros")["health"])  # type: ignore[misc]
            del endpoint

    def test_own_types_go_both_ways_and_a_topic_does_not_echo(self) -> None:
        (self.folder / "demo/msg").mkdir(parents=True)
        (self.folder / "demo/msg/Own.msg").write_text(OWN_DEFINITION)
        (self.folder / "own.ron").write_text(OWN_TABLE)
        robot = self.enterContext(broker(self.folder / "own.ron"))
        sent = Own(255, [-1, 2], ["", "señal"], Time(5, 6), -3)
        into, back, both = (
            self.writer("/in", Own),
            self.reader("/out", Own),
            self.writer("/both", TwistStamped),
        )
        self.assertEqual(until("it comes back", lambda: into.write(sent) or latest(back)), sent)
        stamped = TwistStamped(Header(Time(1, 2), "map"), FORWARD)
        until("it is held back", lambda: both.write(stamped) or robot.counter("ros", "echoes"))


if __name__ == "__main__":
    unittest.main()
