"""Talking to an engine from another program: send it data, read its results, control its triggers."""

from synchroscope.stream._control_client import Control
from synchroscope.stream._errors import UserError
from synchroscope.stream._sender import Sender
from synchroscope.stream._subscriber import Subscriber
from synchroscope.stream._wire import ENGINE_ADDRESS, RIG_ADDRESS, Message

__all__ = ["ENGINE_ADDRESS", "RIG_ADDRESS", "Control", "Message", "Sender", "Subscriber", "UserError"]
