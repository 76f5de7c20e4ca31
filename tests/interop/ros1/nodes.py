"""Existing rospy nodes, which know nothing of the broker. Each prints what it sees as JSON lines."""

import json
import os
import sys
from typing import Any

import rospy
from genpy.dynamic import generate_dynamic
from std_msgs.msg import String
from std_srvs.srv import Empty


def say(**seen: object) -> None:
    print(json.dumps(seen), flush=True)


def await_subscriber(publisher: Any) -> None:
    while publisher.get_num_connections() == 0:
        rospy.sleep(0.02)


def coordinator() -> None:
    """Stores a result, and asks the blackboard until it has it."""
    results = rospy.Publisher("/function/output", String, queue_size=10)
    queries = rospy.Publisher("/blackboard/input", String, queue_size=10)
    answers: list[Any] = []
    rospy.Subscriber(
        "/blackboard/output", String, lambda text: answers.append(json.loads(text.data))
    )
    await_subscriber(results)
    result = {"names": ["meta"], "rostypes": ["geometry_msgs/Point"], "msgs": ['{"x": 1.5}']}
    results.publish(json.dumps(result))
    while not (answers and answers[-1]["names"]):
        queries.publish(json.dumps({"var_names": ["meta", "nothing"]}))
        rospy.sleep(0.1)
    say(**answers[-1])


def module() -> None:
    """A basic module that ends up where it was told to grasp."""
    results = rospy.Publisher("/function/output", String, queue_size=10)

    def on_call(text: Any) -> None:
        call = json.loads(text.data)
        say(**call)
        names, types = ["success", "final_pos"], ["std_msgs/Bool", "geometry_msgs/Point"]
        values = ['{"data": true}', call["msgs"][0]]
        results.publish(json.dumps({"names": names, "rostypes": types, "msgs": values}))

    calls = rospy.Subscriber("/master/output", String, on_call)
    await_subscriber(results)
    while not any(link.header for link in calls.impl.connections):
        rospy.sleep(0.02)
    say(ready=True)
    rospy.spin()


def control() -> None:
    """OARK's control node."""
    from oark.msg import Command, Input
    from oark.srv import Connected, GetInputs

    def on_connected(request: Any) -> int:
        # The real one starts the video here, which takes longer than any default timeout.
        rospy.sleep(float(os.environ.get("VIDEO_SECONDS", "0")))
        say(connected=request.address)
        return 1

    def on_disconnected(_: Any) -> list[object]:
        say(disconnected=True)
        return []

    inputs = [Input("left", "analog", "Señal", "Y"), Input("hand", "slider", "Hand", "")]
    rospy.Service("/oark_control_node/connected", Connected, on_connected)
    rospy.Service("/oark_control_node/disconnected", Empty, on_disconnected)
    rospy.Service("/oark_control_node/get_inputs", GetInputs, lambda _: [inputs])
    commands = rospy.Subscriber(
        "/oark_control_node/command", Command, lambda c: say(values=c.values)
    )
    while not any(link.header for link in commands.impl.connections):
        rospy.sleep(0.02)
    say(ready=True, md5=[Command._md5sum, Connected._md5sum, GetInputs._md5sum])
    rospy.spin()


def frames() -> None:
    """Reads /tf_again once, as a tool that starts late does."""
    from tf2_msgs.msg import TFMessage

    message = rospy.wait_for_message("/tf_again", TFMessage)
    say(frames=sorted(transform.child_frame_id for transform in message.transforms))


def recorder() -> None:
    """Reads a message by the definition that comes with it, as rosbag does."""
    raw = rospy.wait_for_message("/out", rospy.AnyMsg)
    header = raw._connection_header
    kind = generate_dynamic(header["type"], header["message_definition"])[header["type"]]
    say(md5_agrees=kind._md5sum == header["md5sum"], pair=kind().deserialize(raw._buff).pair)


if __name__ == "__main__":
    rospy.init_node(sys.argv[1], disable_rosout=True)
    globals()[sys.argv[1]]()
