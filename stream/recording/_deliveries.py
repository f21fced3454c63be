"""What a recorded run knows of its triggers' way out."""

import math
import tomllib
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DecisionHeader, DeliveryHeader, Status
from synchroscope.stream._wire.stimuli import STIMULATED, Deliveries
from synchroscope.stream.recording._reader import Recording

# A fate does not depend on these keys, so an export is not refused for want of them.
_NO_BEARING = {"decided_s": math.nan, "delay_s": math.nan, "sent_unix_s": None, "detail": ""}


def deliveries_of(recording: Recording) -> Deliveries:
    """The status and the config both name the outputs. A run that has lost both may have had some."""
    first_status = [*map(Status.of, islice(recording.messages(["status"]), 1))]
    reports = (DeliveryHeader.parse(_NO_BEARING | own.header) for own in recording.messages(["delivery"]))
    deliveries = Deliveries([*first_status, *reports], _outputs_in(recording.config_toml))
    if not (deliveries.outputs or first_status or recording.config_toml):
        deliveries.outputs.add("unknown")
    return deliveries


@lru_cache(maxsize=1)  # Looking for plug-ins is slow, and each well of a plate asks.
def _outputs_in(config_toml: str) -> list[str]:
    from synchroscope.stream._outputs.kinds import OUTPUT_KINDS

    return [name for name in tomllib.loads(config_toml) if name in OUTPUT_KINDS]


def decisions_with_fates(recording: Recording) -> Iterator[Message]:
    """The topic `decision`, with the further keys `fate` and `stimulated`."""
    deliveries = deliveries_of(recording)
    for message in recording.messages(["decision"]):
        fate = deliveries.fate(DecisionHeader.parse(_NO_BEARING | message.header))
        yield Message(message.topic, message.header | {"fate": fate, "stimulated": fate == STIMULATED})
