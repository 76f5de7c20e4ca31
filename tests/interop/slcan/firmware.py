"""Plays firmware written from the docs alone: python-can for frames, zlib for the CRC and protoc
for the content."""

import base64
import struct
import subprocess
import tempfile
import unittest
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import can
from broker_cli import PATIENCE, broker, running, until

HEADER = struct.Struct(">2sHHHHI")
MAGIC = b"\x99\xfb"
PROTO = Path("plugins/support/moma/proto")
ECHO = """Robot(plugins: {
    "can": (plugin: "can_distributor", config: (bus: Slcan(path: "broker", bitrate: 500000),
        package_timeout_ms: 5000, max_wait_ms: 60000, devices: {
        "a": (tx_id: 0x10, rx_id: 0x11), "b": (tx_id: 0x1234567, rx_id: 0x1234568)})),
}, routes: [(from: "can.a_rx", to: "can.a_tx"), (from: "can.b_rx", to: "can.b_tx")])"""
BASE = """Robot(plugins: {
    "can": (plugin: "can_distributor", config: (bus: Slcan(path: "broker", bitrate: 500000),
        package_timeout_ms: 5000, devices: {"base": (tx_id: 0x10, rx_id: 0x11)})),
    "base": (plugin: "base_driver", config: (silence_ms: 60000, timeout_ms: 60000)),
}, routes: [(from: "can.base_rx", to: "base.can_rx"), (from: "base.can_tx", to: "can.base_tx")])"""

SIMULATOR = """Robot(plugins: {"sim": (plugin: "moma_sim", config: (
    bus: Slcan(path: "broker", bitrate: 500000), period_ms: 200, watchdog_ms: 60000))}, routes: [])"""


class Firmware:
    def __init__(self, bus: can.BusABC) -> None:
        self.bus = bus

    def send(self, can_id: int, number: int, kind: int, content: bytes, lose: int = -1) -> None:
        package = HEADER.pack(MAGIC, number, 0, kind, len(content), zlib.crc32(content)) + content
        for index, at in enumerate(range(0, len(package), 8)):
            if index != lose:
                data, extended = package[at : at + 8], can_id > 0x7FF
                self.bus.send(
                    can.Message(arbitration_id=can_id, is_extended_id=extended, data=data)
                )

    def receive(self, can_id: int) -> tuple[int, bytes]:
        """The type number and content of the next package, which must be flawless."""
        package = b""
        while (
            len(package) < HEADER.size
            or len(package) < HEADER.size + HEADER.unpack_from(package)[4]
        ):
            frame = self.bus.recv(PATIENCE)
            assert frame is not None, "no frame came"
            assert (frame.arbitration_id, frame.is_extended_id) == (can_id, can_id > 0x7FF)
            package += bytes(frame.data)
        magic, _, index, kind, length, crc = HEADER.unpack_from(package)
        content = package[HEADER.size :]
        assert (magic, index, length, crc) == (MAGIC, 0, len(content), zlib.crc32(content))
        return kind, content


@contextmanager
def adapter(folder: Path) -> Iterator[Firmware]:
    """Plugs an adapter in at `folder/broker`."""
    ends = [folder / "broker", folder / "firmware"]
    with running("socat", *(f"pty,rawer,link={end}" for end in ends)):
        until("the terminals exist", lambda: all(end.exists() for end in ends))
        with can.Bus(
            interface="slcan", channel=str(ends[1]), bitrate=500000, sleep_after_open=0
        ) as bus:
            yield Firmware(bus)


def protoc(action: str, data: bytes) -> bytes:
    return subprocess.check_output(["protoc", f"-I{PROTO}", action, "moma.proto"], input=data)


class Slcan(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.table = self.folder / "robot.ron"

    def test_packages_go_both_ways_on_an_adapter_that_comes_and_goes(self) -> None:
        self.table.write_text(ECHO)
        robot = self.enterContext(broker(self.table))
        self.assertIn("plugged in", robot.instance("can")["health"])
        for _ in range(2):
            with adapter(self.folder) as firmware:
                until("the bus is open", lambda: robot.instance("can")["state"] == "running")
                for number, size in enumerate([0, 1, 2, 3, 10, 255, 1000]):
                    content = (MAGIC * size)[:size]
                    for can_id in (0x10, 0x1234567):
                        firmware.send(can_id + 1, 2 * number, 6, b"a frame of this is lost", lose=2)
                        firmware.send(can_id + 1, 2 * number + 1, 7, content)
                        self.assertEqual(firmware.receive(can_id), (7, content))
                    robot.swap("can")
                robot.publish(
                    "can.a_tx", {"message_type": 9, "content": base64.b64encode(b"hi").decode()}
                )
                self.assertEqual(firmware.receive(0x10), (9, b"hi"))
            until("the loss shows", lambda: robot.instance("can")["state"] == "unhealthy")

    def test_the_simulator_obeys_and_reports_on_a_serial_line(self) -> None:
        self.table.write_text(SIMULATOR)
        with adapter(self.folder) as firmware, broker(self.table):
            firmware.bus.set_filters([{"can_id": 0x11, "can_mask": 0x7FF}])
            self.assertEqual(firmware.receive(0x11)[0], 2)
            firmware.send(0x10, 0, 1, protoc("--encode=moma.BaseVelocity", b"linear: 0.25"))

            def state() -> bytes:
                return protoc("--decode=moma.BaseState", firmware.receive(0x11)[1])

            until("it drives", lambda: b"linear: 0.25" in state())

    def test_the_base_is_commanded_and_gets_zero_at_shutdown(self) -> None:
        self.table.write_text(BASE)
        with adapter(self.folder) as firmware:
            with broker(self.table) as robot:
                self.assertEqual(firmware.receive(0x10), (1, b""))
                state = protoc("--encode=moma.BaseState", b"boot_id: 1 uptime_ms: 5 linear: 0.125")
                firmware.send(0x11, 0, 2, state)
                until("the state is taken", lambda: robot.counter("can", "rx_packages"))
                robot.publish("base.cmd_vel", {"linear": {"x": 0.25}, "angular": {"z": -9}})
                command = until("a command comes", lambda: firmware.receive(0x10)[1])
                self.assertIn(
                    b"linear: 0.25\nangular: -2\n", protoc("--decode=moma.BaseVelocity", command)
                )
            until("zero comes", lambda: firmware.receive(0x10) == (1, b""))


if __name__ == "__main__":
    unittest.main()
