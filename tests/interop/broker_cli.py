"""Runs the real broker for a test, through its command line alone."""

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

PATIENCE = 60.0
T = TypeVar("T")


def until(what: str, attempt: Callable[[], T | None]) -> T:
    """Waits until `attempt` gives something that is true."""
    deadline = time.monotonic() + PATIENCE
    while not (found := attempt()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)
    return found


@contextmanager
def running(*command: str | Path, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    """A child process that ends with the block."""
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


class Broker:
    """The broker whose control socket is beside `table`."""

    def __init__(self, table: Path) -> None:
        self.table = table
        self.command = ["broker", "--control", str(table.with_suffix(".sock"))]

    def run(self, *arguments: str) -> str:
        command = [*self.command, *arguments]
        return subprocess.check_output(command, text=True, timeout=PATIENCE)

    def publish(self, port: str, message: object) -> None:
        self.run("pub", port, json.dumps(message))

    def call(self, port: str, request: object) -> Any:
        return json.loads(self.run("call", port, json.dumps(request)))

    def echo(self, port: str) -> Any:
        return json.loads(self.run("echo", port, "-n", "1"))

    def status(self) -> Any:
        return json.loads(self.run("status", "--json"))

    def instance(self, name: str) -> Any:
        return next(plugin for plugin in self.status()["plugins"] if plugin["name"] == name)

    def counter(self, instance: str, name: str) -> int:
        return int(self.instance(instance)["counters"].get(name, 0))

    def swap(self, instance: str) -> None:
        self.run("swap", instance, self.instance(instance)["path"])


@contextmanager
def broker(table: Path, wrapper: tuple[str, ...] = ()) -> Iterator[Broker]:
    """Runs `table` through `wrapper`, and asserts at the end that the broker stops cleanly."""
    handle = Broker(table)
    with running(*wrapper, *handle.command, "--routes", table) as process:

        def answers() -> bool:
            assert process.poll() is None, "the broker has ended"
            status = subprocess.run([*handle.command, "status"], capture_output=True, check=False)
            return status.returncode == 0

        until("the broker answers", answers)
        yield handle
    assert process.returncode == 0
