"""One ModRob module as an ESP32 runs it: a single socket on every address, port 9999.

Its replies are bytes captured from the firmware. It ends by itself after two minutes.
"""

import signal
import socket
import sys

STRUCTURES = {
    "bar": "02 82 84 0c 000000000100 00a00000ff00 10 00000014 00a00014 00a0ffec 0000ffec",
    "hub": "04 83 00 00 00 18 000000000100 002affe10001 00540000ff00 002a001f00ff"
    " 10 0000001f 0054001f 0054ffe1 0000ffe1",
}
IP_PKTINFO = 8

signal.alarm(120)
kind, reading = sys.argv[1], bytes.fromhex("eb03")
server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
server.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
server.bind(("0.0.0.0", 9999))
while True:
    request, [(_, _, info)], _, sender = server.recvmsg(255, 64)
    destination = info[8:12]
    if request == b"\0\0" and destination[3] == 255:
        server.sendto(bytes.fromhex(STRUCTURES[kind]), sender)
    elif request == b"\0\1":
        if kind == "bar":
            server.sendto(bytes.fromhex("05 00 02 07 08 09 05 01 00 05 06 07"), sender)
    elif request == b"\1" and kind == "bar":
        server.sendto(reading, sender)
    elif request[0] == 0x82 and len(request) == 2 and kind == "bar":
        reading = b"\0" + request[1:]
    else:
        sys.exit(f"real firmware would not survive {request.hex()}")
