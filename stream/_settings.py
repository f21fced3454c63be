"""The config's own tables. Sources, detectors and sinks take their keys from their arguments instead."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from synchroscope.stream._errors import UserError
from synchroscope.stream._wire import ENGINE_ADDRESS, MAX_CHANNELS

Limit = Annotated[float, Meta(gt=0)]  # May be inf.
Span = Annotated[float, Meta(ge=0, le=86_400)]
Share = Annotated[float, Meta(ge=0, le=1)]
Index = Annotated[int, Meta(ge=0)]
Channels = tuple[Index | str, ...]


def channel_list(channels: Iterable[int | str], where: str) -> list[int]:
    """Numbers, and inclusive ranges such as "0-15", in the order given."""
    found: list[int] = []
    for entry in channels:
        if isinstance(entry, int):
            found.append(entry)
        elif (ends := re.fullmatch(r" *(\d+) *- *(\d+) *", entry)) and int(ends[1]) <= int(
            ends[2]
        ) < MAX_CHANNELS:
            found.extend(range(int(ends[1]), int(ends[2]) + 1))
        else:
            raise UserError(f'{where} holds {entry!r}; list channel numbers, or ranges such as "0-15"')
    return found


def channel_set(channels: Iterable[int | str], where: str) -> frozenset[int]:
    return frozenset(channel_list(channels, where))


def _check_name(name: str, what: str) -> None:
    if not 0 < len(name) <= 100 or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise UserError(f"{what} {name!r:.40} cannot be used; give it 1 to 100 printable characters")


class MeasureSettings(Struct, frozen=True):
    max_silence_s: Limit = 2.0
    max_tau_s: Limit = 0.5
    causal: bool = True
    interval_s: Annotated[float, Meta(ge=0, le=0.02)] = 0.01
    exclude: Channels = ()
    subsets: dict[str, Channels] | None = None

    def __post_init__(self) -> None:
        channel_set(self.exclude, "measures.exclude")
        for name, channels in (self.subsets or {}).items():
            _check_name(name, "the subset name")
            if "/" in name:
                raise UserError(f"the subset name {name!r} is part of a topic; take the / out of it")
            if not channel_set(channels, f"measures.subsets.{name}"):
                raise UserError(f"measures.subsets.{name} is empty; list its channels")


class PublishSettings(Struct, frozen=True):
    address: str = ENGINE_ADDRESS


class ControlSettings(Struct, frozen=True):
    address: str = "tcp://127.0.0.1:*"


class DashboardSettings(Struct, frozen=True):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 5006


class RecordSettings(Struct, frozen=True):
    enabled: bool = True
    folder: str = "recordings"
    raw: bool = False


class BlankingSettings(Struct, frozen=True):
    after_ttl_s: Span = 0.0
    ttl_lines: tuple[Index, ...] | None = None


class RuleSettings(Struct, frozen=True):
    name: str
    measure: Literal["spike_sync", "causal_spike_distance", "isi_distance", "spike_distance"] = "spike_sync"
    above: Share | None = None
    below: Share | None = None
    margin: Annotated[float, Meta(ge=-1, le=1)] | None = None
    subset: str | None = None
    max_tau_s: Limit = 0.01
    window_s: Annotated[float, Meta(ge=0.02, le=3600)] | None = None
    hold_s: Span = 0.0
    hysteresis: Share = 0.02
    min_rate_hz: Annotated[float, Meta(ge=0.001, le=1000)] = 0.5
    min_active_share: Share = 0.5
    armed: bool = False
    lockout_s: Span = 0.1
    max_per_minute: Annotated[int, Meta(ge=0, le=10**6)] | None = None
    max_total: Index | None = None
    sham_share: Share = 0.0
    seed: Index = 0
    max_lag_s: Limit = 0.1
    blank_s: Span = 0.0

    def __post_init__(self) -> None:
        _check_name(self.name, "the trigger name")
        if sum(level is not None for level in (self.above, self.below, self.margin)) != 1:
            raise UserError(f"trigger {self.name!r} needs exactly one of above, below and margin")
        if self.measure == "causal_spike_distance" and (self.margin is not None or self.window_s is not None):
            raise UserError(
                f"trigger {self.name!r}: the causal distance takes no margin or window_s; use below"
            )
        if self.is_instant and (self.above is None or self.hold_s):
            raise UserError(f"trigger {self.name!r}: below, margin and hold_s need an average; add window_s")
        self.check_level(self.level)

    @property
    def is_instant(self) -> bool:
        """Whether it fires on single spikes."""
        return self.measure == "spike_sync" and self.window_s is None

    @property
    def average_s(self) -> float | None:
        """The window in force, for a rule on an average."""
        if self.is_instant or self.measure == "causal_spike_distance":
            return None
        return self.window_s or 1.0

    @property
    def level(self) -> float:
        return next(level for level in (self.above, self.below, self.margin) if level is not None)

    @property
    def rises(self) -> bool:
        """Whether it fires on high values. A positive margin points towards synchrony."""
        if self.margin is not None:
            return (self.measure == "spike_sync") == (self.margin > 0)
        return self.above is not None

    def check_level(self, level: float) -> None:
        if self.margin is not None:
            if not (0 < abs(level) <= 1 and (level > 0) == (self.margin > 0)):
                raise UserError(
                    f"trigger {self.name!r}: a margin is 0 to 1 away from zero, and keeps its sign"
                )
        elif not 0 <= level <= 1 or level == (0 if self.rises else 1):
            raise UserError(f"trigger {self.name!r}: {level} is no level to cross; give one between 0 and 1")
