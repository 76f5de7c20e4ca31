"""Joins three network namespaces and its own by a bridge, and finds a module in each."""

import base64
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from robot_broker import Client

TABLE = """Robot(routes: [], plugins: {"modrob": (plugin: "modrob", config: (
    subnet: "192.0.2.0/24", geometry: true, discover_every_ms: 300, timeout_ms: 300,
))})"""


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


def spawn(stack: contextlib.ExitStack, *command: str) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.terminate)
    return process


def add_module(stack: contextlib.ExitStack, module: int, kind: str) -> subprocess.Popen[bytes]:
    ip(f"netns add m{module}")
    ip(f"link add to{module} master air up type veth peer name wifi netns m{module}")
    ip(f"-n m{module} address add 192.0.2.{module}/24 dev wifi")
    ip(f"-n m{module} link set wifi up")
    firmware = str(Path(__file__).with_name("firmware.py"))
    return spawn(stack, "ip", "netns", "exec", f"m{module}", sys.executable, firmware, kind)


def main(stack: contextlib.ExitStack, folder: Path) -> None:
    table, control = folder / "robot.ron", folder / "control.sock"
    table.write_text(TABLE)
    spawn(stack, "broker", "--routes", str(table), "--control", str(control))
    until("the broker is up", control.exists)
    client = Client(control)

    def found() -> list[int]:
        return [module["id"] for module in client.call("modrob.discover", {})["modules"]]

    assert found() == []
    [status] = client.status()["plugins"]
    assert status["state"] == "unhealthy" and "cannot broadcast" in status["health"], status

    ip("link add air up type bridge")
    ip("address add 192.0.2.1/24 dev air")
    modules = [add_module(stack, *module) for module in [(130, "hub"), (131, "bar"), (132, "hub")]]
    until("all three are found", lambda: found() == [130, 131, 132])
    until("the bar can be read", lambda: not client.call("modrob.read", sensor)["error"])
    topology = client.call("modrob.discover", {})
    assert len(topology["links"]) == 2 and not topology["problems"], topology
    assert abs(topology["modules"][2]["placement"]["pose"]["x"] + 0.160) < 1e-9, topology

    assert not client.call("modrob.write", {"module": 131, "device": 2, "data": "Wg=="})["error"]
    assert base64.b64decode(client.call("modrob.read", sensor)["data"]) == b"\0\x5a"
    assert "data size of 0" in client.call("modrob.read", {"module": 131, "device": 2})["error"]

    ip("link set to132 down")
    until("132 has left", lambda: found() == [130, 131])
    assert all(module.poll() is None for module in modules), "a module has crashed"
    print("modrob: a real broadcast found, placed, read, wrote and lost modules")


sensor = {"module": 131, "device": 1}
with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as processes:
    main(processes, Path(scratch))
