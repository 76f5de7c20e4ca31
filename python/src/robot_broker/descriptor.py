"""A basic module's descriptor, and its values as Python's."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .node import Message

_INTEGERS = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
_PLAIN: dict[str, type] = {
    "std_msgs/Bool": bool,
    "std_msgs/String": str,
    "std_msgs/Float32": float,
    "std_msgs/Float64": float,
    **{f"std_msgs/{name}": int for name in _INTEGERS},
}


@dataclass(frozen=True)
class Parameter:
    """A named, typed value. One of a `std_msgs` scalar type is a plain Python value."""

    name: str
    rostype: str

    def read(self, text: str) -> Any:
        """From a message's JSON."""
        message, plain = json.loads(text), _PLAIN.get(self.rostype)
        return plain(message.get("data", plain())) if plain else message

    def write(self, value: Any) -> str:
        """To a message's JSON."""
        return json.dumps({"data": value} if self.rostype in _PLAIN else value)


def lists(parameters: list[Parameter], values: tuple[Any, ...]) -> Message:
    """The three lists of a result or an event."""
    if len(values) != len(parameters):
        raise TypeError(f"the descriptor has {len(parameters)} values here, not {len(values)}")
    return {
        "names": [parameter.name for parameter in parameters],
        "rostypes": [parameter.rostype for parameter in parameters],
        "msgs": [p.write(value) for p, value in zip(parameters, values, strict=True)],
    }


def _decode(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _parameters(entries: list[Message], key: str) -> dict[str, list[Parameter]]:
    return {
        entry["Name"].strip(): [
            Parameter(p["Name"].strip(), p["Data-type"].strip().replace("/msg/", "/"))
            for p in entry.get(key, [])
            if p["Name"].strip()
        ]
        for entry in entries
        if entry["Name"].strip()
    }


class Descriptor:
    """The parameters of each function and event, from a file in UTF-8, UTF-16 or Windows-1252."""

    def __init__(self, path: Path) -> None:
        try:
            content = json.loads(_decode(path.read_bytes()))
            self.inputs = _parameters(content["Functions"], "Input-params")
            self.outputs = _parameters(content["Functions"], "Output-params")
            self.events = _parameters(content.get("Events", []), "Event-params")
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            advice = "`broker descriptor check` says more"
            raise ValueError(f"{path} is no descriptor ({error!r}); {advice}") from error
