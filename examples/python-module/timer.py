"""The basic module `Timer`, in Python."""

import math

from robot_broker import Message, Module

module = Module("timer.json")


@module.function
def wait(seconds: float) -> None:
    module.event("waiting", seconds)
    module.sleep(seconds)


@module.function
def travel_time(goal: Message, speed: float) -> float:
    return math.hypot(goal["x"], goal["y"]) / speed


module.run()
