"""`udp.py FOLDER BROKER LIBRARY...`: packets pass both ways, before and after each swap."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

PACKET = bytes.fromhex("524551 02 09 07 05 6869" + "00" * 30 + "0200 0a")


def main():
    folder, broker, *libraries = sys.argv[1:]
    modules = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2)]
    table = Path("config/udp-modules.ron").read_text()
    for module, listen, peer in zip(modules, ["24001", "33001"], ["25001", "34001"]):
        module.bind(("127.0.0.1", 0))
        module.settimeout(60)
        table = table.replace(f':{listen}"', ':0"')
        table = table.replace(f':{peer}"', f':{module.getsockname()[1]}"')
    routes = Path(folder, "robot.ron")
    routes.write_text(table)

    def status():
        asked = subprocess.run([broker, "status", "--json"], capture_output=True, check=False)
        return json.loads(asked.stdout)["plugins"] if asked.returncode == 0 else None

    def pass_packets():
        for sender, receiver, plugin in zip(modules, reversed(modules), status()):
            assert plugin["state"] == "running" and plugin["path"].endswith(".so"), plugin
            sender.sendto(PACKET, ("127.0.0.1", int(plugin["listeners"][0].split(":")[1])))
            assert receiver.recv(100) == PACKET

    with subprocess.Popen([broker, "--routes", routes]) as running:
        try:
            deadline = time.monotonic() + 120
            while not status():
                assert running.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            pass_packets()
            for library in libraries:
                subprocess.run([broker, "swap", "arm", library], check=True)
                assert Path(status()[1]["path"]).samefile(library)
                pass_packets()
        finally:
            running.terminate()
    assert running.returncode == 0


main()
