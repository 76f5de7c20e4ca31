"""The package's own behaviour, against the real broker."""

import time
from collections.abc import Callable
from pathlib import Path

import pytest

from robot_broker import BrokerError, Client

TABLE = """Robot(plugins: {"node": (plugin: "external", config: (
    command: ["python3", "node.py"],
    inputs: {"ask": "std_msgs.String"},
    outputs: {"answer": "std_msgs.String"},
    replies: {"ask": "answer"},
))}, routes: [])"""

NODE = """
from robot_broker import Node
node = Node()

@node.serve("ask", reply="answer")
def shout(message):
    print("asked for", message["data"])
    assert message["data"] != "crash", "told to crash"
    node.state["seen"] = node.state.get("seen", "") + message["data"]
    node.checkpoint()
    return {"data": node.state["seen"].upper()}

node.run()
"""


@pytest.fixture
def client(folder: Path, start: Callable[[], Client]) -> Client:
    (folder / "robot.ron").write_text(TABLE)
    (folder / "node.py").write_text(NODE)
    return start()


def wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def wait_for_log(text: str) -> None:
    wait_for(lambda: text in Path("broker.log").read_text())


def test_a_node_answers_prints_and_comes_back_from_a_crash(client: Client) -> None:
    assert client.call("node.ask", {"data": "ñ"}) == {"data": "Ñ"}
    wait_for_log("asked for ñ")
    client.publish("node.ask", {"data": "crash"})
    wait_for_log("after saying: AssertionError: told to crash")
    wait_for(lambda: client.status()["plugins"][0]["state"] == "running")
    assert client.call("node.ask", {"data": "u"}) == {"data": "ÑU"}
    assert client.status()["plugins"][0]["restarts"] == 1


def test_refusals_carry_the_reason_and_leave_the_client_usable(client: Client) -> None:
    with pytest.raises(BrokerError, match="did you mean"):
        client.publish("node.ask", {"dada": "x"})
    with pytest.raises(BrokerError, match="nope"):
        client.subscribe("nope.out")
    with client.subscribe("node.answer") as answers:
        for timeout in (0, 0.01):
            with pytest.raises(TimeoutError):
                answers.receive(timeout)
        client.publish("node.ask", {"data": "a"})
        assert next(iter(answers)).message == {"data": "A"}


def test_a_missing_broker_is_named(folder: Path) -> None:
    with pytest.raises(BrokerError, match=r"no broker answers at control\.sock"):
        Client()
