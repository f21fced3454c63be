"""What a recorded run knows of its triggers' way out."""

import tomllib
from contextlib import suppress
from itertools import islice

from synchroscope.stream._wire.messages import DeliveryHeader, Status
from synchroscope.stream._wire.stimuli import Deliveries
from synchroscope.stream.recording._reader import Recording


def deliveries_of(recording: Recording) -> Deliveries:
    """The status and the config both name the outputs, so a damaged run does not pass for one with none."""
    from synchroscope.stream._outputs.kinds import OUTPUT_KINDS

    configured = []
    with suppress(tomllib.TOMLDecodeError):
        configured = [name for name in tomllib.loads(recording.config_toml) if name in OUTPUT_KINDS]
    first_status = map(Status.of, islice(recording.messages(["status"]), 1))
    return Deliveries([*first_status, *map(DeliveryHeader.of, recording.messages(["delivery"]))], configured)
