"""Firing rates and the Poisson reference at those rates, and the panels of channels that show them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.epoch import AxisEpoch, as_positions
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.pixel_columns import Columns, Floats
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.dashboard._views.protocol import Parts, as_parts
from synchroscope.measures import poisson_reference
from synchroscope.measures._catalog import STANDARD

_RATE_WINDOW_S = 30.0
CHANNEL_STATES = ("ok", "flat", "saturated", "non-finite", "excluded")
_PAST_S = 3.0  # Rates that are older are not those of the present.
_SITE_PX = 2, 16  # The least and the greatest side of a site's square.


class FiringRates(NamedTuple):
    """`channel_hz` is by train for a spike source. `n_active` trains spiked in `quiet_s` of observed time.

    `poisson` has only the measures for which that reference holds. `span_s` is on the rig's clock.
    """

    channel_hz: Floats
    poisson: dict[str, float]
    n_trains: int
    n_active: int
    quiet_s: float
    span_s: tuple[float, float] = 0.0, 0.0


class SpikeCounter:
    """Rates up to `end_s`, and quiet trains at `now_s`. Made on the loop; called on any thread."""

    def __init__(self, history: PageHistory, subset: str, end_s: float, now_s: float) -> None:
        self._epoch, self._subset = history.epoch_at(end_s), subset
        end_s = min(end_s, self._epoch.end_s)
        start_s = min(end_s, max(end_s - _RATE_WINDOW_S, self._epoch.start_s, history.start_s))
        self._duration_s = (
            end_s - start_s - length_s(history.marks.spans(start_s, end_s, Mark.MISSED, Mark.BLANKED))
        )
        self._span_s = start_s - self._epoch.offset_s, end_s - self._epoch.offset_s
        self._spikes: Iterator[Rows] = history.table("spikes").select(start_s, end_s)
        present = history.epoch_at(now_s)
        self._n_present = present.n_trains
        self._quiet_s = min(present.facts.max_silence_s or math.inf, _RATE_WINDOW_S)
        since_s = now_s - self._quiet_s
        unobserved = history.marks.spans(now_s - 10 * _RATE_WINDOW_S, now_s, Mark.MISSED, Mark.BLANKED)
        for from_s, to_s in unobserved[::-1]:
            since_s -= (to_s - from_s) * (to_s > since_s)
        self._recent = history.table("spikes").select(max(present.start_s, since_s), now_s)

    def __call__(self) -> FiringRates:
        epoch, n_channels = self._epoch, self._epoch.facts.n_channels
        by_train, by_channel = np.zeros(epoch.n_trains), np.zeros(n_channels or epoch.n_trains)
        for rows in self._spikes:
            rows = rows[rows["train"] < epoch.n_trains]
            by_train += np.bincount(rows["train"], minlength=len(by_train))
            channels = rows["channel" if n_channels else "train"]
            by_channel += np.bincount(channels[channels >= 0], minlength=len(by_channel))[: len(by_channel)]
        duration_s = max(self._duration_s, 1e-3)
        n_active = len({train for rows in self._recent for train in np.unique(rows["train"]).tolist()})
        poisson = self._poisson(by_train / duration_s)
        channel_hz = by_channel / duration_s
        return FiringRates(channel_hz, poisson, self._n_present, n_active, self._quiet_s, self._span_s)

    def _poisson(self, train_hz: Floats) -> dict[str, float]:
        epoch = self._epoch
        rates_hz = train_hz[epoch.trains(self._subset)]
        if np.count_nonzero(rates_hz) < 2:
            return {}
        between = None
        if sides := epoch.sides(self._subset):
            n_first = len(epoch.subsets[sides[0]])
            between = range(n_first), range(n_first, len(rates_hz))
        expected = poisson_reference(rates_hz, **epoch.options, between=between)
        values = {name: float(getattr(expected, name, math.nan)) for name in STANDARD}
        return {name: round(value, 3) for name, value in values.items() if math.isfinite(value)}


def _unit_of(epoch: AxisEpoch) -> str:
    return "µV" if epoch.facts.uv_per_unit else "a.u."


def site_positions_um(epoch: AxisEpoch) -> Floats | None:
    """One row for each of `FiringRates.channel_hz`."""
    facts = epoch.facts
    return as_positions(facts.positions_um if facts.n_channels else facts.train_positions_um)


class Channels:
    """In a well, only its own are drawn."""

    def __init__(self, history: PageHistory, epoch: AxisEpoch, rates: FiringRates, chosen: int) -> None:
        self._epoch, self._rates_hz = epoch, rates.channel_hz
        self._span_s = rates.span_s
        n, status = len(rates.channel_hz), history.status
        self._is_past = epoch.number != status.epoch or rates.span_s[1] < (status.until_s or 0) - _PAST_S
        own = history.channels if epoch.facts.n_channels else None
        self._shown = np.intersect1d(np.arange(n), own) if own else np.arange(n)
        noise, states = np.array(status.noise_uv, float), np.array(status.channel_states, float)
        self._noise = noise if len(noise) == n else np.full(n, np.nan)
        self._states = states if len(states) == n else np.zeros(n)
        self._chosen = [chosen] if chosen < n and epoch.facts.n_channels else []

    def summary(self) -> Parts:
        """Of the chosen channel, and the time of all. Noise and faults are known only as they were last."""
        words, names = [], self._epoch.facts.channel_names or ()
        span = "Rates of {:.0f}\N{EN DASH}{:.0f} s".format(*self._span_s)
        span += "; latest noise and faults" * (self._is_past and bool(self._epoch.facts.n_channels))
        for chosen in self._chosen:
            noise, state = self._noise[chosen], int(self._states[chosen])
            words += [*names[chosen : chosen + 1], f"{self._rates_hz[chosen]:.1f} Hz"]
            words += [f"noise {noise:.3g} {_unit_of(self._epoch)}"] if np.isfinite(noise) else []
            words += [CHANNEL_STATES[state]] if state else []
        summary = {"summary": " · ".join(words), "chosen": self._chosen, "span": span}
        return {"channel": summary | {"unit": _unit_of(self._epoch)}}

    def bars(self) -> Parts:
        """Mirrored, each on its own scale: rate upwards to 1, noise downwards to -1."""
        shown, noise = self._shown, self._noise[self._shown]
        top_hz, top_noise, has_noise = _top(self._rates_hz), _top(noise), bool(np.isfinite(noise).any())
        scale = [f"{top_hz:g} Hz", "0", f"{top_noise:g} {_unit_of(self._epoch)}"]
        sources: dict[str, Columns] = {
            "channels": {"x": shown, "rate": self._rates_hz[shown] / top_hz, "noise": -noise / top_noise},
            "faults": {"x": shown[self._states[shown] != 0]},
            "chosen_channel": {"x": self._chosen},
            "channel_scale": {"at": [1, 0, -1], "text": scale},
        }
        first, last = shown[[0, -1]].tolist() if len(shown) else (0, 0)
        ranges = {"channels": (first - 0.6, last + 0.6), "channel_scale": (-1.05 if has_noise else 0, 1.05)}
        return as_parts(sources, ranges) | {"channels": {"has_noise": has_noise}}

    def probe(self, side_px: int) -> Parts:
        """Each axis has its own scale, since a shank is far longer than wide."""
        positions_um = site_positions_um(self._epoch)
        if positions_um is None or len(positions_um) != len(self._rates_hz):
            return {"probe": {"absent": "No positions are known. A config gives them with [probe] file."}}
        if not len(placed := self._shown[np.isfinite(positions_um[self._shown]).all(axis=1)]):
            return {"probe": {"absent": "No positions are known for these channels."}}
        n_lines = max(len(np.unique(axis.round())) for axis in positions_um[placed].T)
        top_hz = _top(self._rates_hz)

        def sites(channels: object) -> Columns:
            return dict(
                zip("xy", positions_um[np.intersect1d(placed, np.array(channels, int))].T.copy(), strict=True)
            )

        drawn = {
            "rate": self._rates_hz[placed] / top_hz,
            "size": np.full(len(placed), np.clip(0.85 * side_px / n_lines, *_SITE_PX)),
            "channel": placed,
        }
        sources = {
            "sites": sites(placed) | drawn,
            "faulty_sites": sites(np.flatnonzero(self._states)),
            "chosen_site": sites(self._chosen),
        }
        low, high = positions_um[placed].min(axis=0), positions_um[placed].max(axis=0)
        margin = np.maximum(0.06 * (high - low), 0.1 * (high - low).max() - (high - low) / 2).clip(min=10)
        ranges = dict(zip(("probe_x", "probe_y"), zip(low - margin, high + margin, strict=True), strict=True))
        return as_parts(sources, ranges) | {"probe": {"top_hz": top_hz}}


def _top(values: Floats) -> float:
    return float(f"{1.1 * np.nanmax(values, initial=0):.2g}") or 1.0
