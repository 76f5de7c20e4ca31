"""The examples in each language, used as their READMEs say."""

import json
import subprocess
from collections.abc import Callable
from pathlib import Path

import pytest

from robot_broker import Client, Message

Start = Callable[[], Client]
Example = Callable[[str], object]


def edit(name: str, old: str, new: str) -> None:
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def run(*command: str) -> None:
    subprocess.run(command, check=True, timeout=120)


def call(client: Client, module: str, function: str, *arguments: Message, **more: int) -> Message:
    msgs = [json.dumps(argument) for argument in arguments]
    request = {"basic_mod": module, "function": function, "msgs": msgs, **more}
    return client.call("modules.call", request)


def limited(client: Client, speed: float) -> float:
    with client.subscribe("starter.out") as out:
        client.publish("starter.in", {"linear": {"x": speed}})
        return float(out.receive(30).message["linear"]["x"])


def count(client: Client) -> int:
    with client.subscribe("starter.count") as counts:
        return int(counts.receive(30).message["data"])


@pytest.mark.parametrize("placement", ["Loop", "Process"])
def test_the_c_starter_is_edited_and_swapped(
    example: Example, start: Start, placement: str
) -> None:
    example("c")
    edit("robot.ron", ':24100")', f':0"), run: {placement}')
    run("gcc", "-shared", "-o", "libstarter.so", "starter.c")
    client = start()
    assert [limited(client, speed) for speed in (0.25, 2)] == [0.25, 0.5]
    edit("starter.c", "max = self->max_speed", "max = self->max_speed / 2")
    run("make", "--always-make", "CFLAGS=-Wall -Wextra -Wpedantic -Werror")
    run("broker", "swap", "starter", "libstarter.so")
    assert (limited(client, 2), count(client)) == (0.25, 2)


def test_the_python_starter_is_edited_and_restarted(example: Example, start: Start) -> None:
    example("python")
    client = start()
    assert [limited(client, speed) for speed in (0.25, float("nan"))] == [0.25, 0]
    edit("starter.py", "float(sys.argv[1])", "float(sys.argv[1]) / 2")
    run("broker", "restart", "starter")
    assert (limited(client, 2), count(client)) == (0.25, 2)


def test_a_program_written_for_the_first_release_runs(example: Example, start: Start) -> None:
    example("python")
    released = Path(__file__).parents[2] / "tests/releases/0.1/python/starter.py"
    Path("starter.py").write_text(released.read_text())
    client = start()
    assert (limited(client, 2), count(client)) == (0.5, 1)


def test_the_cpp_module_answers_through_basic_modules(example: Example, start: Start) -> None:
    example("cpp")
    run("make", "--always-make", "CXXFLAGS=-Wall -Wextra -Wpedantic -Werror")
    client = start()
    outcome = call(client, "Geometry", "distance", {"x": 3}, {"y": 4})
    assert (outcome["status"], outcome["warning"]) == ("OK", "")
    stored = client.call("blackboard.get", {"var_names": ["metres"]})
    assert json.loads(stored["msgs"][0]) == {"data": 5}
    outcome = call(client, "Geometry", "distance", {"x": 1e308}, {"x": -1e308})
    assert (outcome["status"], outcome["error"]) == ("ERROR", "the distance is not finite")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_python_module_answers_and_fails(example: Example, start: Start, encoding: str) -> None:
    example("python-module")
    descriptor = Path("timer.json")
    descriptor.write_text(descriptor.read_text().replace("Waits", "Espera, señor"), encoding)
    client = start()
    outcome = call(client, "Timer", "travel_time", {"x": 3}, {"data": 2})
    assert (outcome["names"], outcome["msgs"]) == (["seconds"], ['{"data": 1.5}'])
    assert "ZeroDivisionError" in call(client, "Timer", "travel_time", {}, {})["error"]


def test_python_calls_overlap_and_are_cancelled(example: Example, start: Start) -> None:
    example("python-module")
    client = start()
    with client.subscribe("modules.events") as events, client.subscribe("timer.result") as results:
        request = {"basic_mod": "Timer", "function": "wait", "msgs": ['{"data": 50}']}
        client.publish("modules.call", request)
        assert events.receive(30).message["event"] == "waiting"
        assert call(client, "Timer", "wait", {"data": 0})["status"] == "OK"
        assert client.call("modules.cancel", {})["calls"] == 1
        assert [results.receive(30).message["status"] for _ in range(2)] == ["OK", "CANCELLED"]
    assert call(client, "Timer", "wait", {"data": 50}, timeout_ms=50)["status"] == "TIMEOUT"
