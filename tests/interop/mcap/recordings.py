"""Runs in a mount namespace of its own."""

import base64
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from broker_cli import broker, running, until
from mcap.reader import make_reader
from mcap_protobuf.decoder import DecoderFactory

DRIVE = json.dumps({"linear": {"x": 0.2}})
COPY = """(
    plugins: {
        "copy": (plugin: "transform", config: (
            inputs: {"in": "std_msgs.String"},
            outputs: {"out": (message: "std_msgs.String", set: {"data": "data"})},
        )),
        "recorder": (plugin: "recorder", config: (path: "disk/run.mcap")),
    },
    routes: [(from: "copy.out", to: "recorder.in")],
)"""


def written(robot):
    return robot.counter("recorder", "written")


class Recordings(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.table = self.folder / "robot.ron"

    def demo(self):
        """The simulated robot on free ports, with a recorder."""
        shutil.copytree("config", self.folder, dirs_exist_ok=True)
        text = re.sub(r'(listen: "127\.0\.0\.1):\d+', r"\1:0", self.table.read_text())
        recorder = '"recorder": (plugin: "recorder", config: (path: "table.mcap")),'
        text = text.replace("plugins: {", "plugins: {" + recorder, 1)
        route = '(from: "*", to: "recorder.in"),'
        self.table.write_text(text.replace("routes: [", "routes: [" + route, 1))
        return broker(self.table)

    def test_python_decodes_both_kinds_of_recording_with_nothing_but_the_file(self):
        with self.demo() as robot:
            command = [*robot.command, "record", self.folder / "command.mcap"]
            with running(*command, stderr=subprocess.PIPE) as record:
                self.assertIn("recording to", record.stderr.readline())
                robot.run("pub", "mux.skills", DRIVE, "--rate", "20", "-n", "30")
                record.send_signal(signal.SIGINT)
                self.assertEqual(record.wait(60), 0)
            plan = robot.run("replay", str(self.folder / "command.mcap"), "--all", "--speed", "99")
            self.assertIn("skipping mux.cmd_vel", plan)
            self.assertNotRegex(plan, r"playing (base\.can_tx|can\.|mux\.cmd_vel)")

        for name in ["command.mcap", "table.mcap"]:
            with (self.folder / name).open("rb") as file:
                reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
                summary = reader.get_summary()
                self.assertEqual({chunk.compression for chunk in summary.chunk_indexes}, {"lz4"})
                messages = list(reader.iter_decoded_messages())
            self.assertEqual(len(messages), summary.statistics.message_count)
            odometry = [m for m in messages if m.channel.topic == "base.odom"]
            self.assertEqual(odometry[-1].schema.name, "nav_msgs.Odometry")
            self.assertGreater(odometry[-1].decoded_message.pose.pose.position.x, 0.05)
            self.assertLess(abs(odometry[-1].message.log_time / 1e9 - time.time()), 600)

    def small_disk(self):
        disk = self.folder / "disk"
        disk.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "none", disk], check=True)
        self.addCleanup(subprocess.run, ["umount", disk], check=True)
        self.table.write_text(COPY)
        return disk

    def test_a_robot_starts_on_a_full_disk_and_records_once_there_is_room(self):
        filler = self.small_disk() / "filler"
        filler.write_bytes(bytes(256 << 10))
        with broker(self.table) as robot:
            recorder = robot.instance("recorder")
            self.assertEqual(recorder["state"], "unhealthy")
            self.assertIn("No space left", recorder["health"])
            filler.unlink()
            until("it records", lambda: robot.publish("copy.in", {}) or written(robot))
            self.assertEqual(robot.instance("recorder")["state"], "running")

    def test_the_recorder_follows_a_clock_that_is_set_after_the_start(self):
        shim, is_set = self.folder / "clock_step.so", self.folder / "set"
        source = Path(__file__).with_name("clock_step.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source], check=True)
        self.table.write_text(COPY)
        with broker(self.table, ("env", f"LD_PRELOAD={shim}", f"CLOCK_IS_SET={is_set}")) as robot:
            robot.publish("copy.in", {})
            until("one is written", lambda: written(robot))
            is_set.touch()
            robot.publish("copy.in", {})
        for name, days_old in [("run.mcap", 365), ("run.0001.mcap", 0)]:
            with (self.folder / "disk" / name).open("rb") as file:
                [(_, _, message)] = make_reader(file).iter_messages()
            self.assertEqual(round((time.time() - message.log_time / 1e9) / 86400), days_old)

    def test_a_full_disk_fails_the_recorder_alone_and_its_whole_chunks_replay(self):
        disk = self.small_disk()
        with broker(self.table) as robot:
            sent = 0

            def send():
                nonlocal sent
                robot.publish("copy.in", {"data": base64.b64encode(os.urandom(3000)).decode()})
                sent += 1
                return robot.instance("recorder")

            until("a chunk is written", lambda: send()["counters"]["written"] > 0)
            until("the disk is full", lambda: "No space left" in send()["health"])

            def counted():
                counters = robot.instance("recorder")["counters"]
                return counters["written"] + counters["lost"] == sent and counters

            kept = until("every message is counted", counted)["written"]
            played = robot.run("replay", str(disk / "run.mcap"), "copy.out", "--speed", "99")
            self.assertGreaterEqual(int(played.split()[1]), kept)

    def test_top_shows_rates_and_quits(self):
        tmux = ["tmux", "-S", self.folder / "tmux"]
        with self.demo() as robot:
            new = ["new-session", "-d", "-x", "120", "-y", "60", *robot.command, "top"]
            subprocess.run([*tmux, *new], check=True)
            self.addCleanup(subprocess.run, [*tmux, "kill-server"], capture_output=True)

            def screen():
                shown = subprocess.run(
                    [*tmux, "capture-pane", "-p"], capture_output=True, check=False
                )
                return shown.stdout.decode()

            until("a rate shows", lambda: re.search(r"can.base_rx +base.can_rx +[1-9]", screen()))
            self.assertRegex(screen(), r"base +running +Loop +[\d.]+%")
            subprocess.run([*tmux, "send-keys", "q"], check=True)
            until("it has quit", lambda: not screen())


unittest.main()
