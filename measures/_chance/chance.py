"""The chance level of a whole recording, in one call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from synchroscope._intervals import complement, union
from synchroscope.measures._chance.levels import Level
from synchroscope.measures._chance.parts import Frame, Options, Part
from synchroscope.measures._chance.study import Study, levels
from synchroscope.measures._checks import Floats, positive
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._merged_trains import MergedTrains, Trains, in_seconds, merge
from synchroscope.measures._offline.mrts import TimeScale, resolved
from synchroscope.measures._offline.windows import Events, Window, windows_of

Stretches = Sequence[tuple[float, float]] | Floats


@dataclass(frozen=True)
class Chance:
    """Each measure's value beside what its surrogates gave: `value`, `mean`, `low`, `high`, `p`, `pairs`."""

    isi_distance: Level
    spike_distance: Level
    spike_sync: Level


def chance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    timescale_s: float = math.inf,
    n_surrogates: int = 199,
    seed: int = 0,
    *,
    max_silence_s: float = math.inf,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
    gaps_s: Stretches = (),
    blanked_s: Stretches = (),
    pairs: bool = False,
) -> Chance:
    """Test for more synchrony than independent trains like these would have.

    In each surrogate every train is shifted by its own lag. The lags range over `timescale_s`, so only finer
    synchrony counts. The trains, the edges and the keywords up to `events_s` are those of the measures.
    `gaps_s` lists (start, end) stretches that divide the recording, and that no spike is moved across.
    `blanked_s` lists short unobserved stretches, which the surrogates share. `pairs` tests each pair as well.
    """
    recording = merge(trains, start_s, end_s)
    n_surrogates, seed = _whole_number("n_surrogates", n_surrogates, 1), _whole_number("seed", seed, 0)
    edges_s = recording.start_s, recording.end_s
    frame = Frame(
        recording.n_trains,
        *edges_s,
        blanked_s=_stretches("blanked_s", blanked_s),
        windows_s=windows_of(recording, window_s, events_s),
        between=None if between is None else _sides(Groups(recording.n_trains, between)),
    )
    observed_s = complement(_stretches("gaps_s", gaps_s), *edges_s).tolist()
    frames = [own for span_s in observed_s if len((own := frame.cropped(*span_s)).averaged_s)]
    if not frames:
        raise ValueError(
            f"no observed time is left between {edges_s[0]} and {edges_s[1]} s; check window_s, "
            "gaps_s and blanked_s"
        )
    options = Options(max_silence_s, max_tau_s, resolved(mrts_s, recording), rate_independent)
    parts = [_part(recording, own) for own in frames]
    study = Study(parts, options, positive("timescale_s", in_seconds(timescale_s)), seed, bool(pairs))
    return Chance(**levels(study, n_surrogates))


def _part(recording: MergedTrains, frame: Frame) -> Part:
    times_s = recording.times_s
    inside = slice(times_s.searchsorted(frame.start_s), times_s.searchsorted(frame.end_s, "right"))
    return Part(frame, times_s[inside], recording.trains[inside])


def _sides(groups: Groups) -> tuple[list[int], list[int]]:
    return groups.members[: groups.split].tolist(), groups.members[groups.split :].tolist()


def _whole_number(name: str, value: int, least: int) -> int:
    if not (isinstance(value, Integral) and value >= least):
        raise ValueError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


def _stretches(name: str, given: Any) -> Floats:
    try:
        stretches_s = np.array(
            [(in_seconds(start), in_seconds(end)) for start, end in given], np.float64
        ).reshape(-1, 2)
    except (TypeError, ValueError):
        stretches_s = np.full((1, 2), math.nan)
    if not (stretches_s[:, 0] <= stretches_s[:, 1]).all():
        raise ValueError(f"{name} is {given!r:.60}; give (start, end) pairs of seconds, each in that order")
    return union(stretches_s)
