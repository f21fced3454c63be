"""The config's own tables. Sources, detectors and outputs take their keys from their arguments instead."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.limits import ENGINE_ADDRESS, MAX_CHANNELS

Limit = Annotated[float, Meta(gt=0)]  # May be inf.
Span = Annotated[float, Meta(ge=0, le=86_400)]
Share = Annotated[float, Meta(ge=0, le=1)]
Index = Annotated[int, Meta(ge=0)]
PerMinute = Annotated[int, Meta(ge=0, le=10**6)]
Channels = tuple[Index | str, ...]

UNIT = "unit:"


def channel_list(channels: Iterable[int | str], where: str, also: str = "") -> list[int]:
    """Numbers, and inclusive ranges such as "0-15", in the order given. `also` ends the advice."""
    found: list[int] = []
    for entry in channels:
        if isinstance(entry, int):
            found.append(entry)
        elif (ends := re.fullmatch(r" *(\d+) *- *(\d+) *", entry)) and int(ends[1]) <= int(
            ends[2]
        ) < MAX_CHANNELS:
            found.extend(range(int(ends[1]), int(ends[2]) + 1))
        else:
            raise UserError(f'{where} holds {entry!r}; list channel numbers, or ranges such as "0-15"{also}')
        if len(found) > 4 * MAX_CHANNELS:
            raise UserError(f"{where} lists more channels than there can be; name each only once")
    return found


class Members(NamedTuple):
    """What a subset or an exclusion lists: channels, and units by name, as in "unit:17"."""

    channels: frozenset[int] = frozenset()
    units: frozenset[str] = frozenset()

    @classmethod
    def of(cls, entries: Channels, where: str) -> "Members":
        named = {entry for entry in entries if isinstance(entry, str) and entry.startswith(UNIT)}
        others = (entry for entry in entries if entry not in named)
        channels = channel_list(others, where, f', or a unit as "{UNIT}NAME"')
        return cls(frozenset(channels), frozenset(entry.removeprefix(UNIT).strip() for entry in named))

    def has(self, label: str, channels: Iterable[int]) -> bool:
        """Whether the train with this label and these channels is one of them."""
        return label in self.units or not self.channels.isdisjoint(channels)


def check_name(name: str, what: str) -> None:
    if not 0 < len(name) <= 100 or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise UserError(f"{what} {name!r:.40} cannot be used; give it 1 to 100 printable characters")


class MeasureSettings(Struct, frozen=True):
    max_silence_s: Limit = 2.0
    max_tau_s: Limit = 0.5
    causal: bool = True
    interval_s: Annotated[float, Meta(ge=0, le=0.02)] = 0.01
    exclude: Channels = ()
    subsets: dict[str, Channels] | None = None
    mrts_s: Span = 0.0
    rate_independent: bool = False
    order: bool = False
    between: dict[str, tuple[str, str]] | None = None

    def __post_init__(self) -> None:
        Members.of(self.exclude, "measures.exclude")
        subsets = {
            name: Members.of(entries, f"measures.subsets.{name}")
            for name, entries in (self.subsets or {}).items()
        }
        for name in (*subsets, *(self.between or ())):
            check_name(name, "the subset name")
            if "/" in name:
                raise UserError(f"the subset name {name!r} is part of a topic; take the / out of it")
            if name in subsets and not any(subsets[name]):
                raise UserError(f"measures.subsets.{name} is empty; list its channels")
        for name, sides in (self.between or {}).items():
            if name in subsets:
                raise UserError(f"{name!r} is in both measures.subsets and measures.between; rename one")
            for side in sides:
                if side not in subsets:
                    raise UserError(
                        f"measures.between.{name}: {side!r} is no subset; {nearest(side, subsets)}"
                    )
            if shared := sorted(subsets[sides[0]].channels & subsets[sides[1]].channels):
                raise UserError(
                    f"measures.between.{name}: both subsets have channel {listed(shared)}; keep them apart"
                )

    @property
    def excluded(self) -> Members:
        return Members.of(self.exclude, "measures.exclude")

    def without_units(self, names: Collection[str]) -> "MeasureSettings":
        """With these units no longer in `exclude`."""
        channels, units = self.excluded
        kept = (UNIT + name for name in sorted(units.difference(names)))
        return replace(self, exclude=(*sorted(channels), *kept))

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the catalogue builds a measure from."""
        return {
            key: getattr(self, key) for key in ("max_silence_s", "max_tau_s", "mrts_s", "rate_independent")
        }

    def subsets_of(self, name: str | None) -> tuple[str | None, ...]:
        """The two sides of a name in `between`, or else that subset alone."""
        return (self.between or {}).get(name or "", (name,))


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
    wells: dict[str, tuple[Index, ...]] | None = None

    def __post_init__(self) -> None:
        if self.wells and not self.after_ttl_s:
            raise UserError("blanking.wells says which lines blank each well; set after_ttl_s for how long")

    def heeds(self, line: int) -> bool:
        """Whether its edges blank anything."""
        if self.wells is None:
            return self.ttl_lines is None or line in self.ttl_lines
        return any(line in own for own in (self.ttl_lines or (), *self.wells.values()))

    def in_well(self, well: str) -> "BlankingSettings":
        """With `wells`, a well is blanked by its own lines there and by `ttl_lines`, and by no others."""
        if self.wells is None:
            return self
        return BlankingSettings(self.after_ttl_s, (*(self.ttl_lines or ()), *self.wells.get(well, ())))


class SafetySettings(Struct, frozen=True):
    trip_per_minute: PerMinute | None = None
    lockout_s: Span = 0.0
    disarm_on_restart: bool = False
    disarm_on_record_failure: bool = False


class BlockSettings(Struct, frozen=True):
    name: str
    duration_s: Annotated[float, Meta(gt=0, le=10**7)]
    mode: Literal["observe", "stimulate", "sham"]
    once: bool = False

    def __post_init__(self) -> None:
        check_name(self.name, "the block name")


class ScheduleSettings(Struct, frozen=True):
    repeat: Annotated[int, Meta(ge=1, le=10_000)] = 1
    shuffle: bool = False
    seed: Index | None = None
    start: Literal["data", "command", "ttl"] = "data"
    ttl_line: Index | None = None

    def __post_init__(self) -> None:
        if (self.start == "ttl") != (self.ttl_line is not None):
            raise UserError('schedule.start = "ttl" and schedule.ttl_line go together; set both or neither')


class ProbeSettings(Struct, frozen=True):
    file: str | None = None


class ChanceSettings(Struct, frozen=True):
    enabled: bool = True
    timescale_s: Annotated[float, Meta(gt=0, le=600)] = 30.0
    window_s: Annotated[float, Meta(ge=2, le=600, multiple_of=1)] = 10.0


class FeatureSettings(Struct, frozen=True):
    bin_s: Annotated[float, Meta(ge=0.001, le=60)] = 0.02
    window_s: Annotated[float, Meta(gt=0, le=600)] = 0.5


class SessionSettings(Struct, frozen=True):
    subject: str | None = None
    experimenter: str | None = None
    description: str | None = None
    species: str | None = None
    sex: Literal["F", "M", "U", "O"] | None = None
    age: str | None = None
    institution: str | None = None
