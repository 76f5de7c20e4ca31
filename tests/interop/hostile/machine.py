"""The simulated robot as a user who is not root, in a mount and a network namespace of its own."""

import fcntl
import glob
import json
import os
import resource
import shutil
import socket
import subprocess
import tempfile
import unittest
from contextlib import contextmanager
from pathlib import Path

from broker_cli import running, until

USER, OTHER = 61001, 61002
PLACE = Path("/mnt/mi robot é")
PROGRAM = PLACE / "broker"


def mount(*arguments):
    subprocess.check_call(["mount", *map(str, arguments)])


def setUpModule():
    built = Path(shutil.which("broker"))
    files = [built, *built.parent.glob("lib*.so")]
    folder = tempfile.mkdtemp(dir=built.parent)
    unittest.addModuleCleanup(shutil.rmtree, folder)
    os.chmod(folder, 0o755)
    shutil.copytree("config", Path(folder, PLACE.name))
    for file in files:
        os.link(file, Path(folder, PLACE.name, file.name))
    mount("--bind", "-o", "ro", folder, "/mnt")


def as_user(user=USER, **variables):
    """With no HOME and no XDG_RUNTIME_DIR."""
    return {"user": user, "group": user, "extra_groups": [], "env": variables, "cwd": PLACE}


def run(*arguments, user=USER):
    command = [PROGRAM, *arguments]
    return subprocess.run(
        command, check=False, capture_output=True, text=True, timeout=60, **as_user(user)
    )


def ask(*arguments):
    done = run(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def instance(name):
    plugins = json.loads(ask("status", "--json"))["plugins"]
    return next(plugin for plugin in plugins if plugin["name"] == name)


def odometry():
    return json.loads(ask("echo", "base.odom", "-n", "1"))


def drive_and_swap():
    """The robot moves, stops by itself, and can be swapped."""
    start = odometry()["pose"]["pose"]["position"]["x"]

    def has_moved():
        ask("pub", "mux.skills", '{"linear": {"x": 0.5}}')
        return odometry()["pose"]["pose"]["position"]["x"] > start

    until("it has moved", has_moved)
    until("it stands", lambda: odometry()["twist"]["twist"]["linear"]["x"] == 0)
    ask("swap", "base", str(PLACE / "libbase_driver.so"))


@contextmanager
def robot(*wrapper, stderr=subprocess.DEVNULL, **variables):
    command = [*wrapper, PROGRAM, "--routes", "robot.ron"]
    with running(*command, stderr=stderr, **as_user(**variables)) as process:
        until("it answers", lambda: process.poll() is not None or not run("status").returncode)
        yield process
        assert process.poll() is None, "the broker has ended"
    assert process.returncode == 0


class Machine(unittest.TestCase):
    def setUp(self):
        mount("-t", "tmpfs", "-o", "noexec,size=1m", "none", "/tmp")
        self.addCleanup(subprocess.check_call, ["umount", "--lazy", "/tmp"])

    def test_a_noexec_temp_folder_no_home_and_a_path_with_a_space_and_an_accent(self):
        with robot():
            drive_and_swap()
            self.assertEqual(instance("base")["path"], str(PLACE / "libbase_driver.so"))
            pipeline = ["bash", "-o", "pipefail", "-c", '"$0" echo base.odom | head -1', PROGRAM]
            done = subprocess.run(
                pipeline, check=False, capture_output=True, timeout=60, **as_user()
            )
            self.assertEqual((done.returncode, done.stderr, done.stdout.count(b"\n")), (0, b"", 1))

    def test_a_read_only_temp_folder_is_named_with_the_remedy(self):
        mount("-o", "remount,ro", "/tmp")
        complaint = run("--routes", "robot.ron").stderr
        self.assertIn("Read-only file system", complaint)
        self.assertIn("--control", complaint)
        self.assertEqual(run("check", "--routes", "robot.ron").returncode, 0)

    def test_a_log_on_a_full_disk(self):
        with open("/tmp/log", "wb") as log, robot(stderr=log):
            with self.assertRaises(OSError):
                Path("/tmp/filler").write_bytes(bytes(2 << 20))
            for _ in range(30):
                ask("restart", "mux")
            drive_and_swap()

    def test_stderr_closed_or_blocked(self):
        with robot("/bin/sh", "-c", 'exec "$@" 2>&- >&- <&-', "sh"):
            drive_and_swap()
        unread, pipe = os.pipe()
        os.write(pipe, bytes(fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))
        with robot(stderr=pipe):
            drive_and_swap()
        os.close(unread)
        with robot(stderr=pipe):
            drive_and_swap()

    def test_no_descriptors_left(self):
        with robot() as process:
            control = socket.socket(socket.AF_UNIX)
            control.connect(f"/tmp/robot-broker-{USER}/control.sock")
            lines = self.enterContext(control.makefile("rw"))
            control.close()

            def request(**fields):
                print(json.dumps(fields), file=lines, flush=True)
                return json.loads(lines.readline())

            def limit(count):
                command = ["prlimit", f"--pid={process.pid}", f"--nofile={count}:"]
                subprocess.check_call(command, **as_user(PATH=os.defpath))

            request(command="status")
            limit(3)
            phone = self.enterContext(socket.create_connection(("127.0.0.1", 1717), timeout=60))
            phone.sendall(b"\x02\x00\x00")
            page = self.enterContext(socket.create_connection(("127.0.0.1", 8717), timeout=60))
            page.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            refusal = request(command="swap", instance="mux", file=str(PLACE / "libmux.so"))
            self.assertIn("Too many open files", refusal["error"])
            limit(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
            self.assertEqual((phone.recv(1), page.recv(4)), (b"\x03", b"HTTP"))
            phone.close()
            drive_and_swap()
            plugins = request(command="status")["ok"]["plugins"]
            self.assertEqual([plugin["last_fault"] for plugin in plugins if plugin["restarts"]], [])

    def test_a_clock_that_jumps(self):
        offset = Path("/tmp/offset")
        offset.write_text("+0")
        with robot(
            LD_PRELOAD=glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0],
            FAKETIME_TIMESTAMP_FILE=str(offset),
            FAKETIME_NO_CACHE="1",
            FAKETIME_DONT_FAKE_MONOTONIC="1",
        ):
            today = odometry()["header"]["stamp"]["sec"]
            for days in (400, -4000):
                offset.with_name("next").write_text(f"{days:+}d")
                offset.with_name("next").replace(offset)
                drive_and_swap()
                jump = odometry()["header"]["stamp"]["sec"] - today
                self.assertEqual(round(jump / 86400), days)
            self.assertEqual(instance("base")["restarts"], 0)

    def test_another_user_can_neither_command_it_nor_change_its_code(self):
        with robot() as process:
            path = f"/tmp/robot-broker-{USER}/control.sock"
            self.assertIn("Permission denied", run("status", "--control", path, user=OTHER).stderr)
            # Its owner's mistake does not let anyone in either.
            os.chmod(Path(path).parent, 0o777)
            os.chmod(path, 0o777)
            self.assertIn("another user", run("status", "--control", path, user=OTHER).stderr)

            links = Path(f"/proc/{process.pid}/fd").glob("*")
            copy = next(link for link in links if "memfd:libmux" in str(link.resolve()))
            for user in (OTHER, USER, 0):
                write = ["/bin/dd", "if=/dev/zero", f"of={copy}", "count=1", "conv=notrunc"]
                done = subprocess.run(
                    write, check=False, capture_output=True, text=True, **as_user(user)
                )
                self.assertRegex(done.stderr, "Permission denied|Operation not permitted")

    def test_a_folder_that_another_user_has_put_in_the_way(self):
        trap = Path(f"/tmp/robot-broker-{USER}")
        trap.mkdir()
        trap.chmod(0o777)
        os.chown(trap, OTHER, OTHER)
        self.assertIn("not private", run("--routes", "robot.ron").stderr)


if __name__ == "__main__":
    unittest.main()
