"""A driver built by g++, and looked at with gdb, perf and AddressSanitizer, in every placement."""

import shutil
import subprocess
import tempfile
import unittest
from contextlib import contextmanager
from pathlib import Path

from broker_cli import PATIENCE, broker, running, until

ROOT = Path.cwd()
PLACEMENTS = ["Loop", "Thread", "Process"]
MOTION = '{"linear": {"x": 1}}'


def output(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    return done.stdout + done.stderr


class Drivers(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def build(self, name, *flags):
        source = ["-I", ROOT / "plugin-api/include", ROOT / "tests/e2e/c/driver.c"]
        command = ["cc", "-shared", "-fPIC", "-g", "-o", name, *source, *flags]
        subprocess.check_call(command, cwd=self.folder)
        return str(self.folder / name)

    @contextmanager
    def robot(self, run, setup=":", hang_ms=2000):
        table = self.folder / "robot.ron"
        table.write_text(f'(plugins: {{"it": (plugin: "it.so", run: {run}, hang_ms: {hang_ms})}})')
        script = f'cd {self.folder} && {setup} && exec "$@" 2> log'
        with self.subTest(run), broker(table, ("sh", "-c", script, "sh")) as robot:
            yield robot

    def provoke(self, robot):
        output(*robot.command, "pub", "it.in", MOTION)

    def test_no_build_gets_the_constants_or_the_statics_of_another(self):
        def build(name, limit):
            (self.folder / "limits.cpp").write_text(
                f"inline constexpr double limits[] = {{{limit}, 3}};"
                "inline int &calls() { static int count; return count; }"
                "volatile int which;"
                'extern "C" double limit() { return limits[which] + 10 * calls()++; }'
            )
            subprocess.check_call(["g++", "-O2", "-fPIC", "-c", "limits.cpp"], cwd=self.folder)
            file = self.build(name, "limits.o", "-DGLOBAL=double limit(void)", "-DANSWER=limit()")
            self.assertIn("UNIQUE", output("readelf", "--dyn-syms", file))
            return file

        _, slower = build("it.so", 2.0), build("slower.so", 0.5)
        for run in PLACEMENTS:
            with self.robot(run) as robot:
                self.assertEqual(robot.call("it.ask", {})["data"], 2.0)
                robot.run("swap", "it", slower)
                self.assertEqual(robot.call("it.ask", {})["data"], 0.5)

    def test_gdb_finds_the_source_of_a_running_driver(self):
        for flags in [[], ["-Wl,-rpath,$ORIGIN"]]:
            self.build("it.so", "-DON_MOTION=sleep(3)", *flags)
            for run in PLACEMENTS:
                with self.robot(run, hang_ms=0) as robot:
                    pid = str(robot.instance("it")["pid"])
                    self.provoke(robot)
                    found = output("gdb", "-batch", "-p", pid, "-ex", "info line on_message")
                    self.assertRegex(found, r'Line \d+ of ".*driver.c"')

    def test_nothing_counts_as_a_hang_under_gdb(self):
        self.build("it.so")
        slow = self.build("slow.so", "-DON_MOTION=sleep(2); getppid()")
        for run in PLACEMENTS:
            with self.robot(run, hang_ms=300) as robot:
                robot.run("swap", "it", slow)
                pid = robot.instance("it")["pid"]
                steps = ["-ex", "break getppid", "-ex", "echo attached\\n", "-ex", "continue"]
                command = ["gdb", "-batch", "-readnever", "-p", str(pid), *steps]
                with running(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as gdb:
                    next(line for line in gdb.stdout if line == "attached\n")
                    self.provoke(robot)
                    self.assertIn("Breakpoint 1,", gdb.stdout.read())
                self.assertEqual(robot.instance("it")["last_fault"], "")

    def test_a_core_dump_has_the_place_of_the_crash(self):
        pattern = Path("/proc/sys/kernel/core_pattern").read_text()
        self.assertRegex(pattern, r"^core[^/]*$", "this machine puts core dumps elsewhere")
        self.build("it.so", "-DON_MOTION=segfault(0)")
        for run in PLACEMENTS:
            with self.robot(run, "ulimit -c unlimited") as robot:
                self.provoke(robot)
                until("it is restarted", lambda: robot.instance("it")["restarts"])

                def backtrace():
                    cores = list(self.folder.glob("core*"))
                    return output("gdb", "-batch", shutil.which("broker"), *cores, "-ex", "bt")

                until("the dump is whole", lambda: "segfault (" in backtrace())
                self.assertRegex(backtrace(), r"in on_message \(.*driver.c:\d+")
            for core in self.folder.glob("core*"):
                core.unlink()

    def test_perf_names_its_functions(self):
        burn = "-DGLOBAL=void burn(void) { for (volatile int n = 0; n < 1 << 28; n++) {} }"
        self.build("it.so", burn, "-DANSWER=(burn(), 0)")
        perf = ["perf", "--buildid-dir", self.folder / "cache"]
        for run in PLACEMENTS:
            with self.robot(run, "export BROKER_BUILD_DIR=builds", hang_ms=0) as robot:
                data = self.folder / "perf.data"
                target = ["-p", str(robot.instance("it")["pid"])]
                work = [*robot.command, "call", "it.ask", "{}"]
                record = ["record", "-e", "cpu-clock", "-o", data]
                output(*perf, *record, *target, "--", *work)
                self.assertIn("] burn", output(*perf, "report", "--stdio", "-i", data))

    def test_the_sanitizer_gives_the_line(self):
        self.build(
            "it.so", "-fsanitize=address", "-DON_MOTION=((volatile char *)self)[sizeof *self] = 1"
        )
        library = output("cc", "-print-file-name=libasan.so").strip()
        for run in PLACEMENTS:
            variables = f"export LD_PRELOAD={library} ASAN_OPTIONS=detect_leaks=0:abort_on_error=1"
            with self.robot(run, variables, hang_ms=0) as robot:
                self.provoke(robot)
                until("it is restarted", lambda: "restarted" in (self.folder / "log").read_text())
                log = (self.folder / "log").read_text()
                self.assertRegex(log, r"heap-buffer-overflow .*driver.c:\d+ in on_message")
