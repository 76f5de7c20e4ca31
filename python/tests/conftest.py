"""Runs tables with the real `broker`, which must be on PATH."""

import contextlib
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from robot_broker import BrokerError, Client

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    """The current folder, which holds the control socket."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BROKER_CONTROL", "control.sock")
    return tmp_path


@pytest.fixture
def example(folder: Path) -> Callable[[str], object]:
    """Copies an example into the folder."""
    return lambda name: shutil.copytree(EXAMPLES / name, folder, dirs_exist_ok=True)


@pytest.fixture
def start(folder: Path) -> Iterator[Callable[[], Client]]:
    """Runs the folder's `robot.ron`, and checks afterwards that it stops cleanly."""
    with contextlib.ExitStack() as stack:

        def stop(broker: subprocess.Popen[bytes]) -> None:
            broker.terminate()
            print((folder / "broker.log").read_text())
            assert broker.wait(30) == 0

        def run() -> Client:
            with (folder / "broker.log").open("wb") as log:
                broker = subprocess.Popen(["broker", "--routes", "robot.ron"], stderr=log)
            stack.callback(stop, broker)
            deadline = time.monotonic() + 30
            while broker.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(BrokerError):
                    client = stack.enter_context(Client())
                    client.status()
                    return client
                time.sleep(0.01)
            raise AssertionError("the broker did not start")

        yield run
