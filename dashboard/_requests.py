"""What a page may send. Anything else is refused before it reaches a view or the engine."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Measure = Literal["isi_distance", "spike_distance", "spike_sync"]
Pixels = Annotated[int, Meta(ge=16, le=4096)]
Number = Annotated[float, Meta(ge=-1e15, le=1e15)]


class Settings(Struct, tag="settings", frozen=True):
    """One tab's choices. `end_s` is the axis time at the right edge, or None to follow the present."""

    window_s: Annotated[float, Meta(ge=0.1, le=1e7)] = 10.0
    end_s: Number | None = None
    subset: str = ""
    channel: Annotated[int, Meta(ge=0)] = 0
    pairs_measure: Measure = "spike_distance"
    average_measure: Measure = "spike_distance"
    average_around: Annotated[int, Meta(ge=0)] | None = None
    average_half_s: Annotated[float, Meta(ge=0.01, le=60)] = 0.5
    average_since_s: Number = -1e15
    width_px: Pixels = 1000
    raster_px: Pixels = 250
    profile_px: Pixels = 100
    trace_px: Pixels = 400
    pairs_px: Pixels = 250


class Drawn(Struct, tag="drawn"):
    """The last frame is on the screen."""


class Arm(Struct, tag="arm"):
    name: str


class Disarm(Struct, tag="disarm"):
    name: str | None = None


class SetLevel(Struct, tag="set_level"):
    name: str
    level: Number


class SetThreshold(Struct, tag="set_threshold"):
    threshold: Number


Command = Arm | Disarm | SetLevel | SetThreshold
"""Each one's tag and fields are a method of `Control` and its arguments."""
Request = Settings | Drawn | Command
