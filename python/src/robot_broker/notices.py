"""The socket on which `external` tells of the robot's stop and of callers that are gone."""

import json
import os
import socket
import stat
import threading
from typing import Any


class Notices:
    """Lines of JSON both ways, beside the standard streams, so that none waits behind messages."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.set_inheritable(False)
        self._socket.setblocking(True)
        self._unfinished = b""
        self._lock = threading.Lock()
        self.ended = False

    @classmethod
    def inherit(cls) -> "Notices | None":
        """`None` under a broker that has no such socket, or a wrapper that has closed it."""
        try:
            descriptor = int(os.environ.pop("BROKER_NOTICES_FD"))
            return cls(descriptor) if stat.S_ISSOCK(os.fstat(descriptor).st_mode) else None
        except (KeyError, ValueError, OSError):
            return None

    def fileno(self) -> int:
        """For `select`."""
        return self._socket.fileno()

    def read(self) -> list[dict[str, Any]]:
        """All that has come. It does not wait."""
        while not self.ended:
            try:
                chunk = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except ConnectionError:
                chunk = b""
            self._unfinished += chunk
            self.ended = not chunk
        *lines, self._unfinished = self._unfinished.split(b"\n")
        return [json.loads(line) for line in lines]

    def write(self, line: dict[str, Any]) -> None:
        """Sends one line, from any thread."""
        with self._lock:
            self._socket.sendall(json.dumps(line).encode() + b"\n")
