"""The robot's stop, and callers that leave, as Python and C programs see them."""

import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import pytest

from robot_broker import Client, Subscription

Start = Callable[[], Client]
Example = Callable[[str], object]

TABLE = """Robot(STOP plugins: {"node": (plugin: "external", config: (
    command: ["python3", "node.py"], MOTION
    inputs: {"speed": "std_msgs.Float64", "do": "std_msgs.String"},
    outputs: {"said": "std_msgs.String"},
))}, routes: [])"""

NODE = """
import pathlib, time
from robot_broker import Node
node = Node()
say = lambda text: node.publish("said", {"data": str(text)}, time_ns=node.time_ns)
node.on_latch(say)
node.on("speed")(lambda message: say(float(message["data"])))

@node.on("do")
def do(message):
    if message["data"] == "latch":
        return node.latch("a cliff")
    say(message["data"])
    while message["data"].startswith("wait") and not pathlib.Path(message["data"]).exists():
        time.sleep(0.01)

node.run()
"""


def write_node(bound_by: str) -> None:
    motion = 'motion: {"speed": Zero},' if bound_by == "motion" else ""
    stop = 'stop: {"node.speed": Zero},' if bound_by == "stop" else ""
    Path("robot.ron").write_text(TABLE.replace("MOTION", motion).replace("STOP", stop))
    Path("node.py").write_text(NODE)


def hear(said: Subscription, count: int) -> list[str]:
    return [said.receive(30).message["data"] for _ in range(count)]


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


@pytest.mark.parametrize("bound_by", ["motion", "stop"])
def test_a_node_that_is_behind_obeys_no_command_from_before_the_stop(
    start: Start, bound_by: str
) -> None:
    write_node(bound_by)
    client = start()
    with client.subscribe("node.said") as said:
        client.publish("node.do", {"data": "wait 1"})
        assert hear(said, 1) == ["wait 1"]
        # The node reads these two at once, so the speed waits in its memory.
        client.publish("node.do", {"data": "wait 2"})
        client.publish("node.speed", {"data": 1})
        client.status()
        Path("wait 1").touch()
        assert hear(said, 1) == ["wait 2"]
        # These wait in its pipe.
        client.publish("node.speed", {"data": 2})
        client.publish("node.do", {"data": "kept"})
        client.stop("a test")
        client.status()
        Path("wait 2").touch()
        assert hear(said, 3) == ["True", "0.0", "kept"]
        wait_for(lambda: client.status()["plugins"][0]["counters"]["stale_commands"] == 2)
        client.release()
        client.publish("node.speed", {"data": 3})
        assert hear(said, 2) == ["False", "3.0"]


def test_a_node_latches_the_stop_and_is_told_first_when_it_starts_again(start: Start) -> None:
    write_node("motion")
    client = start()
    with client.subscribe("node.said") as said:
        client.publish("node.do", {"data": "latch"})
        assert hear(said, 2) == ["True", "0.0"]
        assert client.status()["stop"]["reason"] == "a cliff"
        subprocess.run(["broker", "restart", "node"], check=True, timeout=60)
        assert hear(said, 2) == ["True", "0.0"]


def test_a_node_passes_a_messages_time_on(start: Start) -> None:
    write_node("motion")
    client = start()
    with client.subscribe("node.said") as said:
        client.publish("node.do", {"data": "wait"})
        client.publish("node.speed", {"data": 1})
        hear(said, 1)
        sent = time.monotonic_ns()
        Path("wait").touch()
        assert said.receive(30).time_ns < sent


@pytest.mark.parametrize("port", ["modules.call", "timer.call"])
@pytest.mark.parametrize("ending", ["stop", "caller"])
def test_a_modules_call_ends_at_the_stop_and_with_its_caller(
    example: Example, start: Start, port: str, ending: str
) -> None:
    example("python-module")
    client = start()
    request = {"basic_mod": "Timer", "function": "wait", "msgs": ['{"data": 50}']}
    with (
        client.subscribe("timer.events") as events,
        client.subscribe("timer.result") as results,
        subprocess.Popen(["broker", "call", port, json.dumps(request)]) as caller,
    ):
        events.receive(30)
        if ending == "stop":
            client.stop()
        else:
            caller.terminate()
        assert results.receive(20).message["status"] == "CANCELLED"


@pytest.mark.parametrize("language", ["c", "python"])
def test_the_starters_send_zero_at_the_stop(example: Example, start: Start, language: str) -> None:
    example(language)
    if language == "c":
        Path("robot.ron").write_text(Path("robot.ron").read_text().replace(":24100", ":0"))
        subprocess.run(["make", "--always-make"], check=True, timeout=120)
    client = start()
    with client.subscribe("starter.out") as out:
        client.publish("starter.in", {"linear": {"x": 0.25}})
        assert out.receive(30).message["linear"]["x"] == 0.25
        client.stop()
        assert out.receive(30).message["linear"]["x"] == 0
