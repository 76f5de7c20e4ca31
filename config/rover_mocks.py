"""The motor controller, the GPS and the IMU of rover.ron, on pseudo-terminals.

They appear as links in the folder `mocks`, beside this file or in the folder that is given.
Ending the script unplugs them.
"""

import contextlib
import functools
import math
import operator
import os
import signal
import struct
import sys
import time
import tty
from pathlib import Path

METRES_PER_TICK = 2 * math.pi * 0.05 / 1000
SEPARATION = 0.3
WATCHDOG = 0.5
STEP = 0.02


class Port:
    def __init__(self, link: Path) -> None:
        self.link, self.unread = link, b""
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        os.set_blocking(self.near, False)
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(self.far))

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self.near, data)

    def lines(self) -> list[bytes]:
        with contextlib.suppress(BlockingIOError):
            self.unread = self.unread[-100:] + os.read(self.near, 4096)
        *lines, self.unread = self.unread.split(b"\r\n")
        return lines


def sentence(body: str) -> bytes:
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def run(motor: Port, gps: Port, imu: Port) -> None:
    ticks, speeds = [0.0, 0.0], [0, 0]
    east = north = heading = commanded = fixed = 0.0
    before = time.monotonic()
    while True:
        time.sleep(STEP)
        now = time.monotonic()
        seconds, before, old = now - before, now, speeds
        ticks = [count + speed * seconds for count, speed in zip(ticks, speeds, strict=True)]
        linear = sum(speeds) / 2 * METRES_PER_TICK
        angular = (speeds[1] - speeds[0]) * METRES_PER_TICK / SEPARATION
        heading += angular * seconds
        east += linear * seconds * math.cos(heading)
        north += linear * seconds * math.sin(heading)

        for line in motor.lines():
            match line.split():
                case [b"m", left, right]:
                    speeds, commanded = [int(left), int(right)], now
                case [b"e"]:
                    motor.write(b"e %d %d\r\n" % (ticks[0], ticks[1]))
        if now - commanded > WATCHDOG:
            speeds = [0, 0]
        if speeds != old:
            print("wheels", *speeds, flush=True)

        packet = struct.pack("<2s6h", b"\xaa\x55", 0, 0, 9810, 0, 0, round(1000 * angular))
        imu.write(packet + bytes([sum(packet) % 256]))

        if now - fixed >= 0.5:
            fixed, clock = now, time.strftime("%H%M%S", time.gmtime())
            place = f"48{30 + north / 1852:08.5f},N,011{30 + east / 1227:08.5f},E"
            course = (90 - math.degrees(heading) + 180 * (linear < 0)) % 360
            motion = f"{abs(linear) * 3600 / 1852:.3f},{course:.1f}"
            date = time.strftime("%d%m%y", time.gmtime())
            gps.write(sentence(f"GPGGA,{clock},{place},1,08,0.9,500.0,M,47.0,M,,"))
            gps.write(sentence(f"GPRMC,{clock},A,{place},{motion},{date},,,A"))


def main() -> None:
    folder = (Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent) / "mocks"
    folder.mkdir(exist_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    ports = [Port(folder / name) for name in ("motor", "gps", "imu")]
    try:
        with contextlib.suppress(KeyboardInterrupt):
            run(*ports)
    finally:
        for port in ports:
            port.link.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
