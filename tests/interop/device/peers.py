"""Devices whose bytes come from other people's code. They repeat themselves, as sensors do."""

import json
import os
import select
import subprocess
import tempfile
import unittest
from pathlib import Path
from typing import Any

import pynmea2
import pyubx2
from broker_cli import PATIENCE, Broker, broker, running, until
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

STRUCT = """
#define WHEELS 2
typedef struct PACKED { int8_t trim; double metres; uint16_t cells[WHEELS + 1]; } Wheel;
typedef struct PACKED {
    char name[5];        // ends with a zero
    Wheel wheels[WHEELS];
    bool armed;
    long long ticks;
    float grid[2][2];
    unsigned char mode;  /* leaves padding at the end */
} State;
"""
PROGRAM = """
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
DEFINITIONS
static State state = {"arm", {{-1, 0.5, {1, 2, 65535}}, {2, -8, {4, 5, 6}}}, true, -5000000000,
                      {{1, 2}, {3, 4}}, 200};
int main(void) { return fwrite(&state, sizeof state, 1, stdout) != 1; }
"""
STATE = {
    "name": "arm",
    "wheels": [
        {"trim": -1, "metres": 0.5, "cells": [1, 2, 65535]},
        {"trim": 2, "metres": -8, "cells": [4, 5, 6]},
    ],
    "armed": True,
    "ticks": "-5000000000",
    "grid": [1, 2, 3, 4],
    "mode": 200,
}


class Peers(unittest.TestCase):
    def plug_in(self, settings: str) -> Broker:
        """Runs a `device` on a new pseudo-terminal, whose other end is `self.line`."""
        self.line, port = os.openpty()
        self.addCleanup(os.close, self.line)
        self.addCleanup(os.close, port)
        link = f'Serial(path: "{os.ttyname(port)}", baud: 115200)'
        table = Path(self.enterContext(tempfile.TemporaryDirectory())) / "robot.ron"
        table.write_text(
            f'Robot(plugins: {{"d": (plugin: "device", config: (link: {link}, {settings}))}}, routes: [])'
        )
        return self.enterContext(broker(table))

    def heard(self, robot: Broker, port: str, frames: bytes) -> Any:
        with running(*robot.command, "echo", port, "-n", "1", stdout=subprocess.PIPE) as echo:
            until("it is echoed", lambda: os.write(self.line, frames) and echo.poll() is not None)
            assert echo.stdout is not None
            return json.loads(echo.stdout.read())

    def expect(self, expected: bytes) -> None:
        said = b""
        while len(said) < len(expected) and select.select([self.line], [], [], PATIENCE)[0]:
            said += os.read(self.line, len(expected) - len(said))
        self.assertEqual(said.hex(" "), expected.hex(" "))

    def test_structs_lie_as_gcc_lays_them(self) -> None:
        program = Path(self.enterContext(tempfile.TemporaryDirectory())) / "state"
        big = '__attribute__((packed, scalar_storage_order("big-endian")))'
        for compiled, pasted, option in (
            ("__attribute__((packed))", "__attribute__((packed))", ""),
            ("", "", "aligned: true"),
            (big, "", "order: Big"),
        ):
            source = PROGRAM.replace("DEFINITIONS", STRUCT.replace("PACKED", compiled))
            subprocess.run(
                ["gcc", "-w", "-xc", "-", "-o", program], input=source, text=True, check=True
            )
            state = subprocess.check_output(program)
            layout = f'(c: "{STRUCT.replace("PACKED", pasted)}", {option})'
            robot = self.plug_in(
                f'framing: Fixed(size: {len(state)}), receive: {{"in": {layout}}}, send: {{"out": {layout}}}'
            )
            self.assertEqual(self.heard(robot, "d.in", state), STATE)
            robot.publish("d.out", STATE)
            self.expect(state)

    def test_ubx_amid_nmea(self) -> None:
        robot = self.plug_in("""
            framing: Length(start: [0xb5, 0x62], at: 4, size: 2), checksum: (kind: "fletcher8", from: 2),
            receive: {"fix": (c: "uint8_t head[6]; uint32_t time; int32_t lon, lat; uint32_t rest[4];",
                is: {"head": [0xb5, 0x62, 1, 2, 28, 0]}, skip: ["rest"], scale: {"lon": 1e-7, "lat": 1e-7})},
            send: {"rate": (c: "uint8_t head[6]; uint16_t ms, cycles, clock;",
                is: {"head": [0, 0, 6, 8, 0, 0]})}""")
        # Its time holds the start bytes.
        fix = pyubx2.UBXMessage("NAV", "NAV-POSLLH", pyubx2.GET, iTOW=0x62B5, lon=-5.5, lat=37.25)
        heard = self.heard(robot, "d.fix", b"$GPTXT,01*00\r\n" + fix.serialize())
        self.assertEqual([round(value, 6) for value in heard.values()], [0x62B5, -5.5, 37.25])
        robot.publish("d.rate", {"ms": 200, "cycles": 1})
        rate = pyubx2.UBXMessage("CFG", "CFG-RATE", pyubx2.SET, measRate=200, navRate=1)
        self.expect(rate.serialize())

    def test_nmea(self) -> None:
        layout = '(text: "$GPHDT,{degrees:f32.1},T")'
        robot = self.plug_in(rf"""
            framing: Lines(end: "\r\n"), checksum: (kind: "xor", from: 1, hex_after: "*"),
            receive: {{"in": {layout}}}, send: {{"out": {layout}}}""")
        sentence = pynmea2.HDT("GP", "HDT", ("274.5", "T")).render(newline=True).encode()
        wrong = sentence.replace(b"274", b"275")
        self.assertEqual(self.heard(robot, "d.in", wrong + sentence), {"degrees": 274.5})
        self.assertGreater(robot.counter("d", "bad_checksum"), 0)
        robot.publish("d.out", {"degrees": 274.5})
        self.expect(sentence)

    def test_modbus(self) -> None:
        framer = FramerRTU(DecodePDU(True))
        reply = framer.buildFrame(ReadHoldingRegistersResponse(dev_id=1, registers=[500, 65535]))
        settings = """checksum: (kind: "CRC-16/MODBUS"),
            receive: {"in": (c: "uint8_t head[3]; int16_t values[2];", is: {"head": [1, 3, 4]}, order: Big)}"""
        robot = self.plug_in(f"framing: Length(start: [1, 3]), {settings}")
        self.assertEqual(self.heard(robot, "d.in", b"\x01" + reply), {"values": [500, -1]})

        robot = self.plug_in(f"poll: [(frame: [1, 3, 0, 7, 0, 2], every_ms: 100)], {settings}")
        self.expect(framer.encode(bytes([3, 0, 7, 0, 2]), 1, 0))
        self.assertEqual(self.heard(robot, "d.in", reply), {"values": [500, -1]})


if __name__ == "__main__":
    unittest.main()
