"""A module on this host, and a broker on a robot whose default route leads elsewhere."""

import socket
import struct
import subprocess
import tempfile
import unittest
from contextlib import suppress
from pathlib import Path

from broker_cli import broker, until

ON_ROBOT = ("ip", "netns", "exec", "robot")
# The indices of the two ends of the cable.
HERE, THERE = 7, 8
PACKET = bytes.fromhex("524551 02 09 07 05 6869" + "00" * 30 + "0200 0a")
ECHO = """Robot(plugins: {"m": (plugin: "udp_module", config: (listen: "LISTEN:5007", peer: "PEER:5008"))},
    routes: [(from: "m.rx", to: "m.tx")])"""


def ip(arguments: str) -> None:
    subprocess.check_call(["ip", *arguments.split()])


def setUpModule() -> None:
    ip("netns add robot")
    ip(f"link add wire index {HERE} type veth peer name wire index {THERE} netns robot")
    for host, number in (("", 1), ("-n robot", 2)):
        ip(f"{host} address add 10.99.0.{number}/24 broadcast + dev wire")
        ip(f"{host} address add fe80::{number}/64 dev wire nodad")
        ip(f"{host} link set wire up")
    ip("route add default dev wire")
    ip("-n robot link add uplink up type veth peer name nowhere")
    ip("-n robot link set nowhere up")
    ip("-n robot route add default dev uplink")
    ip("-n robot route add 239.9.0.0/16 dev wire")


class Groups(unittest.TestCase):
    def echoes(self, module: socket.socket, to: tuple[object, ...], listen: str, peer: str) -> None:
        table = Path(self.enterContext(tempfile.TemporaryDirectory())) / "robot.ron"
        table.write_text(ECHO.replace("LISTEN", listen).replace("PEER", peer))
        module.bind(("", 5008))
        module.settimeout(0.1)

        def answer() -> bytes | None:
            # IPv6 has no route until the link has come up.
            with suppress(OSError):
                module.sendto(PACKET, to)
                return module.recv(100)
            return None

        with broker(table, ON_ROBOT) as robot:
            self.assertEqual(until(f"{listen} answers to {peer}", answer), PACKET)
            self.assertEqual(robot.instance("m")["state"], "running")

    def test_ipv4(self) -> None:
        for listen, peer in (
            ("239.1.2.3", "10.99.0.1"),
            ("239.1.2.3", "239.9.9.9"),
            ("10.99.0.255", "10.99.0.255"),
            ("10.99.0.2", "255.255.255.255"),
        ):
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as module:
                module.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                group = socket.inet_aton("239.9.9.9") + bytes(4)
                module.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
                self.echoes(module, (listen, 5007), listen, peer)

    def test_ipv6(self) -> None:
        for to, zone, peer in (
            ("ff05::7", "", "fe80::1"),
            ("ff02::7", "", "fe80::1"),
            ("ff02::7", f"%{THERE}", "ff02::9"),
        ):
            with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as module:
                group = socket.inet_pton(socket.AF_INET6, "ff02::9") + struct.pack("I", HERE)
                module.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group)
                self.echoes(module, (to, 5007, 0, HERE), f"[{to}{zone}]", f"[{peer}%{THERE}]")


if __name__ == "__main__":
    unittest.main()
