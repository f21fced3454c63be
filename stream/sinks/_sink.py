"""What the engine asks of an output that can stall."""

from typing import Protocol

from msgspec import Struct

from synchroscope.stream._wire import Message


class Health(Struct, frozen=True):
    """`problem` is empty while all is well. `dropped` counts the messages that were never delivered."""

    target: str
    problem: str = ""
    dropped: int = 0


class Sink(Protocol):
    """A sink's keyword arguments are the keys of its table in the config."""

    def send(self, message: Message) -> None:
        """Called on the loop with every message: returns within microseconds, and never raises."""

    def health(self) -> Health: ...

    def close(self) -> None:
        """Finish within a few seconds, whatever the peer does."""
