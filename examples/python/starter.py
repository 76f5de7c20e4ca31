"""A plugin in Python: it limits the forward speed of a velocity, and counts how often it had to."""

import sys

from robot_broker import Message, Node

MAX_SPEED = float(sys.argv[1])

node = Node()
node.state.setdefault("limited", 0)


@node.on("in")
def limit(twist: Message) -> None:
    speed = float(twist["linear"]["x"])
    if not abs(speed) <= MAX_SPEED:
        node.state["limited"] += 1
        # NaN stops the robot.
        twist["linear"]["x"] = MAX_SPEED if speed > 0 else -MAX_SPEED if speed < 0 else 0
    # With the time of the original, a limit on its age covers the whole way.
    node.publish("out", twist, time_ns=node.time_ns)


@node.on_latch
def report_stop(latched: bool) -> None:
    # `in` is a motion input, so it gets a zero by itself. Cancel here what would move later.
    print("the robot is stopped" if latched else "the stop was released")


@node.every(1.0)
def report() -> None:
    node.publish("count", {"data": node.state["limited"]})
    node.checkpoint()


node.run()
