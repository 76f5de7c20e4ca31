"""The broker in a terminal that closes, and as the first process of a container."""

import os
import pty
import signal
import socket
import subprocess
import tempfile
import unittest
from pathlib import Path

from broker_cli import PATIENCE, Broker, running, until

TABLE = '(plugins: {"a": (plugin: "lab"), "b": (plugin: "lab", run: Process), %s})'


def answers(robot):
    return (
        subprocess.run([*robot.command, "status"], capture_output=True, check=False).returncode == 0
    )


def is_alive(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for listed in lists for child in listed.read_text().split()]


class Machine(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.robot = Broker(self.folder / "robot.ron")
        self.robot.table.write_text(TABLE % "")
        self.start = [*self.robot.command, "--routes", str(self.robot.table)]

    def in_a_terminal(self, *commands):
        """Types the commands into a shell, and returns the terminal and the broker's process."""
        shell, terminal = pty.fork()
        if shell == 0:
            os.execvp("bash", ["bash", "--norc", "--noprofile", "+o", "history"])
        self.addCleanup(os.waitpid, shell, 0)
        os.write(
            terminal, "".join(f"{line}\n" for line in [f"cd {self.folder}", *commands]).encode()
        )
        until("it answers", lambda: answers(self.robot))
        pid = self.robot.status()["pid"]
        self.addCleanup(lambda: is_alive(pid) and os.kill(pid, signal.SIGKILL))
        self.robot.table.write_text(TABLE % '"added": (plugin: "lab")')
        return terminal, pid

    def await_reload(self):
        until("it has reloaded", lambda: len(self.robot.status()["plugins"]) == 3)

    def test_a_closing_terminal_shuts_it_down_and_applies_nothing(self):
        terminal, pid = self.in_a_terminal(f"{' '.join(self.start)} 2> log")
        self.robot.run("upgrade")
        os.close(terminal)
        until("it has ended", lambda: not is_alive(pid))
        log = (self.folder / "log").read_text()
        self.assertRegex(log, "(?s)its terminal has closed.*stopped")
        self.assertNotIn("added", log)

    def test_a_hang_up_by_hand_reloads(self):
        terminal, pid = self.in_a_terminal(f"{' '.join(self.start)} 2> log")
        self.addCleanup(os.close, terminal)
        os.kill(pid, signal.SIGHUP)
        self.await_reload()

    def test_under_nohup_it_runs_on_as_it_was_and_so_does_a_recording(self):
        record = f"nohup {' '.join(self.robot.command)} record run.mcap -n 1 a.out 2> recorded"
        wait = f"until {' '.join(self.robot.command)} list &> /dev/null; do sleep 0.1; done"
        terminal, pid = self.in_a_terminal(f"nohup {' '.join(self.start)} 2> log &", wait, record)
        until("it records", (self.folder / "run.mcap").exists)
        os.close(terminal)
        until("it has noticed", lambda: "terminal has closed" in (self.folder / "log").read_text())
        self.assertEqual(len(self.robot.status()["plugins"]), 2)
        self.robot.publish("a.in", {})
        until("it has recorded", lambda: "recorded 1" in (self.folder / "recorded").read_text())

        def reloads():
            os.kill(pid, signal.SIGHUP)
            return "added" in (self.folder / "log").read_text()

        until("a hang-up by hand still reloads", reloads)

    def test_as_a_containers_first_process_with_no_executable_memory_files(self):
        orphans = '["sh", "-c", "(true &); (true &); touch orphaned; exec cat > /dev/null"]'
        self.robot.table.write_text(
            TABLE % f'"c": (plugin: "external", config: (command: {orphans}))'
        )
        # The setting is the new namespace's own.
        script = 'echo 2 > /proc/sys/vm/memfd_noexec && exec "$@"'
        container = [
            "unshare",
            "--pid",
            "--fork",
            "--mount-proc",
            "--kill-child",
            "sh",
            "-c",
            script,
            "sh",
        ]
        with running(*container, *self.start) as outer:
            until("it answers from outside", lambda: answers(self.robot))
            until("there are orphans", (self.folder / "orphaned").exists)
            [first] = children(outer.pid)
            until("they are reaped", lambda: len(children(first)) == 1)
            self.robot.swap("a")
            self.robot.run("upgrade")
            os.kill(first, signal.SIGTERM)
            self.assertEqual(outer.wait(PATIENCE), 0)

    def test_readiness_is_told_to_an_abstract_socket(self):
        manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(f"\0{self.folder}")
        manager.settimeout(PATIENCE)
        with running(*self.start, env={**os.environ, "NOTIFY_SOCKET": f"@{self.folder}"}):
            self.assertEqual(manager.recv(100), b"READY=1\n")
