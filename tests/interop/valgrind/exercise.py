"""`exercise.py FOLDER`: traffic, swaps and restarts in each placement, under `FOLDER/checked`."""

import socket
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, "tests/interop")
from broker_cli import Broker, running, until

PACKET = bytes.fromhex("524551 02 09 07 05 6869" + "00" * 30 + "0200 0a")
folder = Path(sys.argv[1])
client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
client.bind(("127.0.0.1", 0))
client.settimeout(60)
robot = Broker(folder / "robot.ron")
robot.table.write_text(f"""(plugins: {{
    "a": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "127.0.0.1:1")),
    "b": (plugin: "udp_module", run: Thread, config: (listen: "127.0.0.1:0")),
    "d": (plugin: "udp_module", run: Process, hang_ms: 0,
          config: (listen: "127.0.0.1:0", peer: "127.0.0.1:{client.getsockname()[1]}")),
    "c": (plugin: "starter.so", config: (max_speed: 0.5, listen: "127.0.0.1:0")),
    "base": (plugin: "base_driver"),
}}, routes: [
    (from: ["a.rx", "b.rx"], to: ["d.tx", "a.tx"]),
    (from: "c.out", to: "base.cmd_vel"),
])""")


def send(instance, datagram):
    port = robot.instance(instance)["listeners"][0].split(":")[1]
    for _ in range(20):
        client.sendto(datagram, ("127.0.0.1", int(port)))


def exercise():
    for instance in "ab":
        send(instance, bytes(5000))
        send(instance, PACKET)
        assert [client.recv(100) for _ in range(20)] == [PACKET] * 20
    robot.publish("c.in", {"linear": {"x": 2}})
    send("c", b"?")
    assert all(b"0" not in client.recv(100) for _ in range(20)), "the C plugin counted nothing"


with running(folder / "checked", *robot.command[1:], "--routes", robot.table) as process:
    status = [*robot.command, "status"]
    until(
        "it answers",
        lambda: not subprocess.run(status, check=False, capture_output=True).returncode,
    )
    exercise()
    for instance in ("a", "b", "c", "d", "base"):
        robot.swap(instance)
    robot.run("restart", "d")
    exercise()
    process.terminate()
    assert process.wait(60) == 0
