"""A program that the `external` plugin runs."""

import json
import math
import os
import select
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from .notices import Notices

Message = dict[str, Any]
"""A message as protobuf JSON. 64-bit integers arrive as strings, and bytes as base64."""

_Handler = TypeVar("_Handler", bound=Callable[[Message], None])
_Server = TypeVar("_Server", bound=Callable[[Message], Message])
_Action = TypeVar("_Action", bound=Callable[[], None])
_LatchHandler = TypeVar("_LatchHandler", bound=Callable[[bool], None])
_CallHandler = TypeVar("_CallHandler", bound=Callable[[str], None])

_MAX_ABANDONED = 1024
_MAX_REASON = 256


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
        self.time_ns: int | None = None
        """In a handler: when its message reached the machine, as `time.monotonic_ns` counts."""
        self._notices = Notices.inherit()
        self._unheeded = self._notices.read() if self._notices else []
        self.latched: bool = any(notice.get("latched") for notice in self._unheeded)
        """Whether the robot's stop is latched. It changes between handlers."""
        self._told_latched = False
        self._latch_changed_ns = 0
        self._stale_before: dict[str, int] = {}
        self._abandoned: deque[str] = deque(maxlen=_MAX_ABANDONED)
        self._latch_handlers: list[Callable[[bool], None]] = []
        self._abandon_handlers: list[Callable[[str], None]] = []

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

    def on_latch(self, handler: _LatchHandler) -> _LatchHandler:
        """Decorates a function that is told when the robot's stop is latched or released.

        It runs before any further message or timer, and first of all if the node starts latched.
        """
        if self._notices is None:
            raise RuntimeError(
                "this node cannot learn of the stop: it needs the socket in BROKER_NOTICES_FD, "
                "which an old broker lacks and a wrapper such as sudo closes"
            )
        self._latch_handlers.append(handler)
        return handler

    def latch(self, reason: str) -> None:
        """Latches the robot's stop, as `broker stop` does, from any thread."""
        write = self._notices.write if self._notices else self._write
        write({"latch": reason[:_MAX_REASON]})

    def on_abandoned(self, handler: _CallHandler) -> _CallHandler:
        """Decorates a function that is given the id of each unanswered call whose caller is gone."""
        self._abandon_handlers.append(handler)
        return handler

    def is_abandoned(self, call: str | None) -> bool:
        """Whether a call's caller is gone. That can be so even as its request is handled."""
        return call in self._abandoned

    def publish(
        self, port: str, message: Message, call: str | None = None, *, time_ns: int | None = None
    ) -> None:
        """Publishes on an output, from any thread. A reply repeats its request's `call`.

        A message that is made from another passes on `time_ns`, so that a limit on its age covers
        the whole way.
        """
        line: Message = {"port": port, "message": spell_floats(message), "call": call}
        self._write(line if time_ns is None else {**line, "time_ns": time_ns})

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
            self._heed_notices()
            sources = (
                [0, self._notices.fileno()] if self._notices and not self._notices.ended else [0]
            )
            due = min((timer.due for timer in self._timers), default=None)
            patience = None if due is None else max(0.0, due - time.monotonic())
            if 0 in select.select(sources, [], [], patience)[0]:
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
                    self._heed_notices()
                    timer.action()

    def _heed_notices(self) -> None:
        if self._notices is None:
            return
        notices, self._unheeded = self._unheeded + self._notices.read(), []
        for notice in notices:
            if "abandoned" in notice:
                self._abandoned.append(notice["abandoned"])
                for forget in self._abandon_handlers:
                    forget(notice["abandoned"])
            elif "latched" in notice:
                self._stale_before = notice["stale_before"]
                self.latched, self._latch_changed_ns = notice["latched"], notice["time_ns"]
                if self.latched != self._told_latched:
                    self._told_latched = self.latched
                    for handler in self._latch_handlers:
                        handler(self.latched)

    def _dispatch(self, line: Message) -> None:
        self._heed_notices()
        if self._notices and line["time_ns"] < self._stale_before.get(line["port"], 0):
            self._notices.write({"stale": 1})
            return
        handler = self._handlers.get(line["port"])
        if handler is None:
            raise LookupError(
                f"the table declares the input {line['port']!r}, which has no handler"
            )
        self.time_ns = line.get("time_ns")
        handler(line["message"], line.get("call"))
        self.time_ns = None

    def _write(self, line: Message) -> None:
        text = json.dumps(line, allow_nan=False)
        with self._lock:
            self._out.write(text.encode() + b"\n")
            self._out.flush()
