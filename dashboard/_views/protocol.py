"""What a page may send, and the parts that it gets. Any other request is refused before it has an effect."""

from collections.abc import Mapping
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._views.pairs import MATRICES
from synchroscope.dashboard._views.time_view import COLOURINGS
from synchroscope.measures._catalog import STANDARD

Panel = Literal["pairs", "probe", "health", "average", "channels", "trace"]
Pixels = Annotated[int, Meta(ge=16, le=4096)]
Number = Annotated[float, Meta(ge=-1e15, le=1e15)]
Parts = dict[str, object]
"""A frame's content. A part is a Bokeh source's columns, a range's ends, or what a panel shows."""
PLATE_COLOURINGS = {
    "rate": ("Rate", "Mean rate of the active trains, in Hz"),
    "bursts": ("Bursts", "Network bursts a minute"),
    **{
        name: (
            f"Synchrony: {measure.title}",
            f"{measure.title} {'above' if measure.direction > 0 else 'below'} its chance level",
        )
        for name, measure in sorted(STANDARD.items(), key=lambda own: -own[1].direction)
    },
}
"""Each one's title, and the unit of its scale."""


class TabSettings(Struct, tag="settings", frozen=True):
    """One tab's choices. `end_s` is the axis time at the right edge, or None to follow the present.

    `curve` is what the last plot shows, and `panels` are those in sight. On a plate, `well` is the one
    that is open. The grid covers `plate_window_s`, or all the time, at that share of the way through it.
    """

    window_s: Annotated[float, Meta(ge=0.1, le=1e7)] = 10.0
    end_s: Number | None = None
    subset: str = ""
    channel: Annotated[int, Meta(ge=0)] = 0
    order: Literal["number", "depth", "leaders"] = "number"
    colouring: str = COLOURINGS[0]
    sync_filter: Annotated[float, Meta(ge=0, le=1)] | None = None
    curve: str = ""
    shows_poisson: bool = False
    panels: tuple[Panel, ...] = get_args(Panel)
    pairs_measure: str = "spike_distance"
    average_measure: str = "spike_distance"
    average_around: Annotated[int, Meta(ge=0)] | None = None
    average_half_s: Annotated[float, Meta(ge=0.01, le=60)] = 0.5
    average_since_s: Number = -1e15
    width_px: Pixels = 1000
    raster_px: Pixels = 250
    profile_px: Pixels = 100
    trace_px: Pixels = 400
    pairs_px: Pixels = 250
    well: str | None = None
    plate_colouring: str = "rate"
    plate_window_s: Annotated[float, Meta(ge=1, le=1e7)] | None = None
    plate_scroll: Annotated[float, Meta(ge=0, le=1)] = 1.0

    def __post_init__(self) -> None:
        for name, known in (
            ("colouring", COLOURINGS),
            ("pairs_measure", MATRICES),
            ("average_measure", STANDARD),
            ("plate_colouring", PLATE_COLOURINGS),
        ):
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}")


class Drawn(Struct, tag="drawn"):
    """The last frame is on the screen."""


class _Asked(Struct, kw_only=True):
    """`asked_s` is the time of the click, on the clock that the frames carry."""

    asked_s: Number | None = None


class _InWell(_Asked, kw_only=True):
    """With no `well` it is for all."""

    well: str | None = None


class Arm(_InWell, tag="arm"):
    name: str


class Disarm(_InWell, tag="disarm"):
    name: str | None = None


class SetLevel(_InWell, tag="set_level"):
    name: str
    level: float
    is_confirmed: bool = False


class SetThreshold(_Asked, tag="set_threshold"):
    threshold: float
    is_confirmed: bool = False


class Exclude(_InWell, tag="exclude"):
    channels: str


class Include(_InWell, tag="include"):
    channels: str


class Note(_Asked, tag="note"):
    text: str


class StartBlocks(_Asked, tag="start_blocks"):
    pass


class Calibrate(Struct, tag="calibrate"):
    chance_per_minute: Annotated[float, Meta(gt=0, le=1e6)]
    well: str | None = None


Command = Arm | Disarm | SetLevel | SetThreshold | Exclude | Include | Note | StartBlocks
"""Each one's tag and fields are a method of `Control` and its arguments.

One with `is_confirmed` is previewed first, unless the user has answered the preview's warning.
"""
Request = TabSettings | Drawn | Command | Calibrate


def as_parts(
    sources: Mapping[str, Columns], ranges: Mapping[str, tuple[float, float]] | None = None
) -> Parts:
    parts: Parts = {f"source:{name}": columns for name, columns in sources.items()}
    return parts | {f"range:{name}": ends for name, ends in (ranges or {}).items()}
