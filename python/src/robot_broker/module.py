"""A basic module as decorated functions."""

import inspect
import math
import os
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from .descriptor import Descriptor, lists
from .node import Message, Node

_Function = TypeVar("_Function", bound=Callable[..., Any])

MAX_CALLS = 32


class Cancelled(BaseException):
    """Raised by `Module.sleep` in a call that was cancelled or has run out of time."""


@dataclass(eq=False)
class _Call:
    id: str | None
    deadline: float
    cancelled: threading.Event = field(default_factory=threading.Event)


class Module(Node):
    """A node with the input `call`, the output `result` and, if it reports any, `events`.

    Each call runs on a thread of its own. An exception ends that call with an error. A call is
    cancelled when its caller is gone and at the robot's stop, and none begins while that is latched.
    """

    def __init__(self, descriptor: str | os.PathLike[str]) -> None:
        self._descriptor = Descriptor(Path(descriptor))
        super().__init__()
        self._functions: dict[str, Callable[..., Any]] = {}
        self._calls: dict[threading.Thread, _Call] = {}
        self.on_request("call", self._begin)
        self.on_end(self._cancel_all)
        self.on_abandoned(self._cancel)
        self._latch_handlers.append(self._cancel_at_stop)

    def function(self, function: _Function) -> _Function:
        """Decorates the descriptor's function of the same name.

        An argument of a `std_msgs` scalar type is a `bool`, `int`, `float` or `str`, and any other
        is a dictionary. It returns nothing, its one value, or a tuple of its values.
        """
        name = function.__name__
        inputs = self._descriptor.inputs.get(name)
        if inputs is None:
            raise ValueError(f"the descriptor has {list(self._descriptor.inputs)}, not {name!r}")
        try:
            inspect.signature(function).bind(*inputs)
        except TypeError as error:
            raise TypeError(f"{name} must take {[p.name for p in inputs]}") from error
        self._functions[name] = function
        return function

    def event(self, name: str, *values: Any) -> None:
        """Reports one of the descriptor's events."""
        self.publish("events", {"event": name, **lists(self._descriptor.events[name], values)})

    def sleep(self, seconds: float) -> None:
        """Waits inside a function, and raises `Cancelled` as soon as its call is over."""
        call = self._calls[threading.current_thread()]
        call.cancelled.wait(max(0.0, min(seconds, call.deadline - time.monotonic())))
        if call.cancelled.is_set() or time.monotonic() >= call.deadline:
            raise Cancelled

    def run(self) -> None:
        """Serves until the input ends, then cancels the calls that are left."""
        missing = self._descriptor.inputs.keys() - self._functions.keys()
        if missing:
            raise ValueError(f"the descriptor has {sorted(missing)}, which the module does not")
        super().run()

    def _begin(self, request: Message, call_id: str | None) -> None:
        if request["cancel"]:
            self._cancel(call_id)
        elif self.latched or (self.time_ns or 0) < self._latch_changed_ns:
            self.publish("result", {"error": "the robot is stopped"}, call_id)
        elif self.is_abandoned(call_id):
            self.publish("result", {"error": "its caller is gone"}, call_id)
        elif len(self._calls) >= MAX_CALLS:
            self.publish("result", {"error": f"{MAX_CALLS} calls are in progress"}, call_id)
        else:
            call = _Call(call_id, time.monotonic() + (request["timeout_ms"] / 1000 or math.inf))
            thread = threading.Thread(target=self._answer, args=(request, call), daemon=True)
            self._calls[thread] = call
            thread.start()

    def _cancel(self, call_id: str | None) -> None:
        for call in list(self._calls.values()):
            if call.id == call_id:
                call.cancelled.set()

    def _cancel_at_stop(self, latched: bool) -> None:
        for call in list(self._calls.values()) if latched else []:
            call.cancelled.set()

    def _answer(self, request: Message, call: _Call) -> None:
        try:
            outcome = self._invoke(request["function"], request["msgs"])
        except Cancelled:
            status = "CANCELLED" if call.cancelled.is_set() else "TIMEOUT"
            outcome = {"status": status, "error": "the call was ended before it was done"}
        except Exception as error:  # noqa: BLE001 - whatever it is, the caller is owed an answer
            traceback.print_exc()
            outcome = {"status": "ERROR", "error": f"{type(error).__name__}: {error}"}
        self.publish("result", outcome, call.id)
        del self._calls[threading.current_thread()]

    def _invoke(self, name: str, msgs: list[str]) -> Message:
        if name not in self._functions:
            raise LookupError(f"there is no function {name!r}")
        inputs, outputs = self._descriptor.inputs[name], self._descriptor.outputs[name]
        if len(msgs) != len(inputs):
            raise TypeError(f"{name} takes {len(inputs)} arguments, not {len(msgs)}")
        result = self._functions[name](*(p.read(m) for p, m in zip(inputs, msgs, strict=True)))
        values = result if isinstance(result, tuple) else () if result is None else (result,)
        return {"status": "OK", **lists(outputs, values)}

    def _cancel_all(self) -> None:
        calls = dict(self._calls)
        for call in calls.values():
            call.cancelled.set()
        for thread in calls:
            thread.join()
