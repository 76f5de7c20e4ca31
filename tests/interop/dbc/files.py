"""Seeded frames for the messages of every file that cantools reads, decoded and encoded by both."""

import base64
import json
import math
import random
import socket
import sysconfig
import tempfile
import unittest
from pathlib import Path
from typing import Any

import cantools
from broker_cli import PATIENCE, broker

OPENDBC = Path(sysconfig.get_path("purelib")) / "opendbc/dbc"
MESSAGES_FROM_A_FILE = 40
FRAMES_FOR_A_MESSAGE = 3


class Control:
    """One connection to the control socket, since there are thousands of requests."""

    def __init__(self, connection: socket.socket, path: Path) -> None:
        connection.settimeout(PATIENCE)
        connection.connect(str(path))
        self.connection, self.lines = connection, connection.makefile()

    def ask(self, **request: object) -> None:
        self.connection.sendall(json.dumps(request).encode() + b"\n")
        answer = json.loads(self.lines.readline())
        assert "ok" in answer, answer

    def next(self) -> Any:
        line = json.loads(self.lines.readline())["ok"]
        assert "message" in line, line
        return line["message"]


def sample(message: Any, seeded: random.Random) -> bytes | None:
    """Random bytes in which each multiplexor has a value that the file knows, and each float is one."""
    for _ in range(2000):
        data = seeded.randbytes(message.length)
        try:
            values = message.decode(data, decode_choices=False)
        except cantools.database.DecodeError:
            continue
        if all(math.isfinite(value) for value in values.values()):
            return data
    return None


class Files(unittest.TestCase):
    def compare(self, file: Path, messages: list[Any], seeded: random.Random) -> int:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        receive, send = (
            json.dumps({f"{prefix}{at}": message.name for at, message in enumerate(messages)})
            for prefix in ("in", "out")
        )
        (folder / "robot.ron").write_text(
            f"""Robot(plugins: {{"d": (plugin: "dbc", config: (
                file: "{file}", ignore_ranges: true, receive: {receive}, send: {send}))}}, routes: [])"""
        )
        frames = [
            (at, message, data)
            for at, message in enumerate(messages)
            for data in (sample(message, seeded) for _ in range(FRAMES_FOR_A_MESSAGE))
            if data is not None
        ]
        with (
            broker(folder / "robot.ron"),
            socket.socket(socket.AF_UNIX) as one,
            socket.socket(socket.AF_UNIX) as other,
        ):
            control, tap = (Control(end, folder / "robot.sock") for end in (one, other))
            tap.ask(
                command="subscribe",
                ports=["d.can_tx", *(f"d.{port}" for port in json.loads(receive))],
            )
            for _, message, data in frames:
                frame = {
                    "id": message.frame_id,
                    "extended": message.is_extended_frame,
                    "fd": len(data) > 8,
                }
                control.ask(
                    command="pub",
                    port="d.can_rx",
                    message={**frame, "data": base64.b64encode(data).decode()},
                )
            decoded = [tap.next() for _ in frames]
            for (at, message, data), ours in zip(frames, decoded, strict=True):
                self.check_values(message, data, ours)
                control.ask(command="pub", port=f"d.out{at}", message=ours)
            for _, message, data in frames:
                frame = tap.next()
                raw = message.decode(data, decode_choices=False, scaling=False)
                theirs = message.encode(raw, scaling=False, strict=False)
                self.assertEqual(
                    (frame["id"], frame["extended"], base64.b64decode(frame["data"])[: len(data)]),
                    (message.frame_id, message.is_extended_frame, theirs),
                    message.name,
                )
        return len(frames)

    def check_values(self, message: Any, data: bytes, ours: Any) -> None:
        theirs = message.decode(data, decode_choices=False)
        named = message.decode(data).items()
        labels = {f"{name}_label": value.name for name, value in named if hasattr(value, "name")}
        self.assertEqual(set(ours), set(theirs) | set(labels), message.name)
        self.assertEqual({name: ours[name] for name in labels}, labels, message.name)
        for name, value in theirs.items():
            self.assertTrue(
                math.isclose(float(ours[name]), value, rel_tol=1e-6), (message.name, name)
            )

    def test_every_file_agrees_with_cantools(self) -> None:
        seeded, counts = random.Random(19), []
        for file in [Path("plugins/dbc/tests/esc.dbc").resolve(), *sorted(OPENDBC.glob("*.dbc"))]:
            # cantools would read every file as Windows-1252.
            is_utf8 = file.read_bytes() == file.read_bytes().decode(errors="ignore").encode()
            encoding = "utf-8" if is_utf8 else "cp1252"
            try:
                database: Any = cantools.database.load_file(file, encoding=encoding)
            except cantools.database.UnsupportedDatabaseFormatError:
                continue
            every = [message for message in database.messages if message.signals]
            chosen = seeded.sample(every, min(len(every), MESSAGES_FROM_A_FILE))
            with self.subTest(file.name):
                counts.append(self.compare(file, chosen, seeded))
        print(f"{sum(counts)} frames of {len(counts)} files agree")
        self.assertGreater(len(counts), 25)


if __name__ == "__main__":
    unittest.main()
