"""Plugins, basic modules and scripts for the robot broker.

`Node` is a program that the `external` plugin runs, and `Module` is one that is a basic module.
`Client` talks to a running broker from outside. Messages are dictionaries, in the JSON form that
`broker echo` prints.
"""

from .client import BrokerError, Client, Received, Subscription
from .module import Cancelled, Module
from .node import Message, Node

__all__ = [
    "BrokerError",
    "Cancelled",
    "Client",
    "Message",
    "Module",
    "Node",
    "Received",
    "Subscription",
]
