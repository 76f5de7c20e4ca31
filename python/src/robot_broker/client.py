"""Talks to a running broker through its control socket."""

import contextlib
import json
import os
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .node import Message, spell_floats

_PATIENCE = 30.0


class BrokerError(Exception):
    """The broker refused, or cannot be reached. The text says why."""


@dataclass(frozen=True)
class Received:
    """A message of a subscription."""

    port: str
    message: Message
    time_ns: int
    """When it reached the machine or was published, on the clock of `time.monotonic_ns`."""
    dropped: int
    """How many were dropped just before it, because the script was behind."""


def _default_path() -> Path:
    if named := os.environ.get("BROKER_CONTROL"):
        return Path(named)
    user, runtime = os.geteuid(), Path(os.environ.get("XDG_RUNTIME_DIR", ""))
    if runtime.is_absolute() and runtime.is_dir() and runtime.stat().st_uid == user:
        return runtime / "robot-broker/control.sock"
    return Path(f"/tmp/robot-broker-{user}/control.sock")


class _Connection:
    def __init__(self, path: Path) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._unread = bytearray()
        try:
            self._socket.connect(str(path))
        except OSError as error:
            self.close()
            raise BrokerError(f"no broker answers at {path}: {error}") from error
        peer = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        if os.geteuid() != 0 and struct.unpack("3I", peer)[1] not in (0, os.geteuid()):
            self.close()
            raise BrokerError(f"the broker at {path} belongs to another user")

    def ask(self, request: Message, timeout: float = _PATIENCE) -> Any:
        line = json.dumps(spell_floats(request)).encode() + b"\n"
        try:
            self._socket.sendall(line)
            return self.read(timeout)
        except OSError as error:
            # An answer that came after all would be taken for the next request's.
            self.close()
            raise BrokerError(f"lost the broker: {error}") from error
        except KeyboardInterrupt:
            self.close()
            raise

    def read(self, timeout: float | None) -> Any:
        self._socket.settimeout(timeout)
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched = len(self._unread)
            chunk = self._socket.recv(1 << 16)
            if not chunk:
                raise BrokerError("the broker has closed the connection")
            self._unread += chunk
        response = json.loads(self._unread[:end])
        del self._unread[: end + 1]
        if "error" in response:
            raise BrokerError(response["error"])
        return response["ok"]

    def close(self) -> None:
        self._socket.close()


class Subscription(contextlib.AbstractContextManager["Subscription"]):
    """The messages of some ports. Iterating waits for each in turn."""

    def __init__(self, path: Path, ports: tuple[str, ...]) -> None:
        self._connection = _Connection(path)
        try:
            self._connection.ask({"command": "subscribe", "ports": ports})
        except BrokerError:
            self.close()
            raise

    def receive(self, timeout: float | None = None) -> Received:
        """The next message. After a `TimeoutError` it can be asked again."""
        try:
            line = self._connection.read(timeout)
        except BlockingIOError as error:
            raise TimeoutError("no message is waiting") from error
        if "message" not in line:
            raise BrokerError(f"{line['port']}: {line['error']}")
        return Received(line["port"], line["message"], line["time_ns"], line["dropped"])

    def __iter__(self) -> Iterator[Received]:
        while True:
            yield self.receive()

    def close(self) -> None:
        """Ends it."""
        self._connection.close()

    def __exit__(self, *_: object) -> None:
        self.close()


class Client(contextlib.AbstractContextManager["Client"]):
    """A connection, for one thread. It finds the broker as the `broker` command does."""

    def __init__(self, control: str | os.PathLike[str] | None = None) -> None:
        self._path = _default_path() if control is None else Path(control)
        self._connection = _Connection(self._path)

    def publish(self, port: str, message: Message, type_name: str | None = None) -> None:
        """Sends to an input, as `broker pub` does. `type_name` is for one that takes any type."""
        self._connection.ask(
            {"command": "pub", "port": port, "message": message, "type": type_name}
        )

    def call(self, port: str, message: Message, timeout: float = _PATIENCE) -> Message:
        """Sends a request and returns its reply, even one with an `error` field."""
        request = {"command": "call", "port": port, "message": message}
        reply: Message = self._connection.ask(
            {**request, "timeout_ms": round(timeout * 1000)}, timeout + _PATIENCE
        )
        return reply

    def subscribe(self, *ports: str) -> Subscription:
        """Listens to ports. Nothing published after this returns is missed unnoticed."""
        return Subscription(self._path, ports)

    def stop(self, reason: str = "") -> None:
        """Latches the robot's stop, as `broker stop` does.

        It makes a connection of its own, so any thread may call it, even during another's `call`.
        """
        with contextlib.closing(_Connection(self._path)) as connection:
            connection.ask({"command": "stop", "reason": reason})

    def release(self) -> None:
        """Releases it, as `broker release` does."""
        self._connection.ask({"command": "release"})

    def status(self) -> Message:
        """What `broker status --json` prints."""
        status: Message = self._connection.ask({"command": "status"})
        return status

    def close(self) -> None:
        """Ends the connection, but not its subscriptions."""
        self._connection.close()

    def __exit__(self, *_: object) -> None:
        self.close()
