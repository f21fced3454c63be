"""A rig's channels: choosing the electrodes, naming them in warnings, and the edges on the digital lines."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Events, Item, Notice
from synchroscope.stream._core.limits import MAX_CHANNELS
from synchroscope.stream._core.settings import channel_list

N_LINES = 16

_NOT_AN_ELECTRODE = re.compile(r"(?<![a-z])(aux|adc|sync|trigger)(?![a-z])", re.IGNORECASE)
_MAX_RANGES = 8


def chosen_channels(listed: list[int | str] | None) -> list[int] | None:
    if listed is None:
        return None
    channels = channel_list(listed, "source.channels")
    if not channels or len(set(channels)) < len(channels) or not all(0 <= c < MAX_CHANNELS for c in channels):
        raise UserError(
            f"source.channels must list different numbers from 0 to {MAX_CHANNELS - 1}; "
            "leave it out to take every channel"
        )
    return channels


def name_channels(channels: Iterable[int]) -> str:
    """Such as "channel 3" or "channels 0-31, 35"."""
    numbers = sorted(channels)
    ranges: list[list[int]] = []
    for number in numbers:
        if ranges and ranges[-1][1] == number - 1:
            ranges[-1][1] = number
        else:
            ranges.append([number, number])
    text = ", ".join(f"{low}" if low == high else f"{low}-{high}" for low, high in ranges[:_MAX_RANGES])
    return f"channel{'s' * (len(numbers) > 1)} {text}{', ...' * (len(ranges) > _MAX_RANGES)}"


def warn_of_auxiliaries(names: Mapping[int, str]) -> list[Item]:
    suspects = [channel for channel, name in names.items() if _NOT_AN_ELECTRODE.search(name)]
    if not suspects:
        return []
    return [
        Notice(
            f"{name_channels(suspects)} (such as {names[suspects[0]]!r:.40}) may not come from electrodes, "
            "and would count as spike trains; list the electrodes in source.channels"
        )
    ]


def edges(levels: NDArray[Any], first_sample: int, rate_hz: float) -> list[Item]:
    """`levels` has the word before `first_sample`, and then one for each sample. Bit n is line n."""
    changes = levels[:-1] ^ levels[1:]
    if not len(at := np.flatnonzero(changes)):
        return []
    which, lines = np.nonzero((changes[at, None] >> np.arange(N_LINES)) & 1)
    at = at[which]
    return [Events((first_sample + at) / rate_hz, lines, (levels[at + 1] >> lines) & 1)]


class DigitalInput:
    """Follows one word through its chunks. A line that is high after a gap did not rise then."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._next_sample: int | None = None
        self._last = np.zeros(1, np.uint16)

    def update(self, words: NDArray[np.uint16], first_sample: int) -> list[Item]:
        before = self._last if first_sample == self._next_sample else words[:1]
        self._last, self._next_sample = words[-1:].copy(), first_sample + len(words)
        return edges(np.concatenate([before, words]), first_sample, self._rate_hz)
