"""A program that the `external` plugin runs."""

import json
import math
import os
import select
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Message = dict[str, Any]
"""A message as protobuf JSON. 64-bit integers arrive as strings, and bytes as base64."""

_Handler = TypeVar("_Handler", bound=Callable[[Message], None])
_Server = TypeVar("_Server", bound=Callable[[Message], Message])
_Action = TypeVar("_Action", bound=Callable[[], None])


def spell_floats(value: Any) -> Any:
    """Writes NaN and the infinities as the strings that protobuf JSON has for them."""
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, dict):
        return {key: spell_floats(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [spell_floats(item) for item in value]
    return value


@dataclass
class _Timer:
    period: float
    due: float
    action: Callable[[], None]


class Node:
    """Handles messages and timers on one thread, until the broker ends its input.

    Making one sends `print` and any other use of stdout to the broker's log. An exception ends the
    program, which the broker then restarts.
    """

    def __init__(self) -> None:
        self.name = os.environ.get("BROKER_INSTANCE", "")
        self.state: Message = json.loads(os.environ.get("BROKER_STATE", "{}"))
        """What the last run left: it is saved at a clean end, and by `checkpoint`."""
        sys.stdout.flush()
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._lock = threading.Lock()
        self._handlers: dict[str, Callable[[Message, str | None], None]] = {}
        self._timers: list[_Timer] = []
        self._endings: list[Callable[[], None]] = []

    def on(self, port: str) -> Callable[[_Handler], _Handler]:
        """Decorates the function that takes an input's messages."""

        def register(handler: _Handler) -> _Handler:
            self.on_request(port, lambda message, _call: handler(message))
            return handler

        return register

    def serve(self, port: str, reply: str) -> Callable[[_Server], _Server]:
        """Decorates the function that answers an input's requests on the output `reply`."""

        def register(server: _Server) -> _Server:
            self.on_request(port, lambda message, call: self.publish(reply, server(message), call))
            return server

        return register

    def on_request(self, port: str, handler: Callable[[Message, str | None], None]) -> None:
        """Has `handler` take an input's messages with their call ids, to answer them later."""
        if port in self._handlers:
            raise ValueError(f"the input {port!r} has a handler already")
        self._handlers[port] = handler

    def every(self, seconds: float) -> Callable[[_Action], _Action]:
        """Decorates a function to run periodically. Ticks that were missed are skipped."""
        if not 0 < seconds < math.inf:
            raise ValueError("a period must be above 0")

        def register(action: _Action) -> _Action:
            self._timers.append(_Timer(seconds, time.monotonic() + seconds, action))
            return action

        return register

    def on_end(self, action: _Action) -> _Action:
        """Decorates a function to run before the program ends, such as one that stops a motor."""
        self._endings.append(action)
        return action

    def publish(self, port: str, message: Message, call: str | None = None) -> None:
        """Publishes on an output, from any thread. A reply repeats its request's `call`."""
        self._write({"port": port, "message": spell_floats(message), "call": call})

    def checkpoint(self) -> None:
        """Hands the broker `state`, of up to 64 KiB, for the next run even after a crash."""
        self._write({"state": self.state})

    def run(self) -> None:
        """Serves until the input ends."""
        try:
            self._serve()
        finally:
            for action in self._endings:
                try:
                    action()
                except Exception:  # noqa: BLE001 - the other endings may have motors to stop
                    traceback.print_exc()
        self.checkpoint()

    def _serve(self) -> None:
        unfinished = bytearray()
        while True:
            due = min((timer.due for timer in self._timers), default=None)
            patience = None if due is None else max(0.0, due - time.monotonic())
            if select.select([0], [], [], patience)[0]:
                chunk = os.read(0, 1 << 16)
                if not chunk:
                    return
                unfinished += chunk
                if b"\n" in chunk:
                    *lines, unfinished = unfinished.split(b"\n")
                    for line in lines:
                        self._dispatch(json.loads(line))
            for timer in self._timers:
                late = time.monotonic() - timer.due
                if late >= 0:
                    timer.due += (late // timer.period + 1) * timer.period
                    timer.action()

    def _dispatch(self, line: Message) -> None:
        handler = self._handlers.get(line["port"])
        if handler is None:
            raise LookupError(
                f"the table declares the input {line['port']!r}, which has no handler"
            )
        handler(line["message"], line.get("call"))

    def _write(self, line: Message) -> None:
        text = json.dumps(line, allow_nan=False)
        with self._lock:
            self._out.write(text.encode() + b"\n")
            self._out.flush()
