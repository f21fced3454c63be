"""One channel's recent voltage, and the waveforms cut from it at its spikes."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.pixel_columns import Columns, Envelope, Grid
from synchroscope.dashboard._data.row_store import POINTS, Rows
from synchroscope.stream._wire.messages import SpikesHeader, TraceHeader

_MAX_UNITS = 6  # The page has a colour for each.
_SHOWN_S, _SHOWN_SAMPLES = 1.0, 2500  # Whichever is longer: a slow signal such as EEG gets more time.
_WAVEFORM_S, _WAVEFORM_SAMPLES = 0.0024, 60
_WAVEFORMS_PER_UNIT = 20
_MAX_DETECTIONS = 300
_STALE_S = 1.0


class _Piece(NamedTuple):
    first_sample: int
    uv: NDArray[np.float32]
    low_uv: float
    high_uv: float


class ChannelTrace:
    """Times here are the rig's."""

    def __init__(self, channel: int) -> None:
        self.channel = channel
        self.topic = f"trace/{channel}/"
        self._restart(None)

    def _restart(self, epoch: AxisEpoch | None) -> None:
        self._epoch = epoch
        self._rate_hz = 1.0
        self._pieces: deque[_Piece] = deque()
        self._spikes: deque[NDArray[np.void]] = deque(maxlen=_MAX_DETECTIONS)
        self._cut_until_s = self._last_piece_s = -math.inf
        self._waveforms: dict[int, NDArray[np.float32]] = {}

    @property
    def _n_shown(self) -> int:
        return max(round(_SHOWN_S * self._rate_hz), _SHOWN_SAMPLES)

    def add(
        self, topic: str, header: SpikesHeader | TraceHeader, rows: Rows | None, epoch: AxisEpoch
    ) -> None:
        if epoch is not self._epoch:
            self._restart(epoch)
        if rows is None or header.epoch != epoch.number:
            return
        if isinstance(header, SpikesHeader):
            if len(own := rows[rows["channel"] == self.channel]):
                self._spikes.append(own)
        elif topic == self.topic and len(rows):
            first, self._rate_hz = header.first_sample, header.sample_rate_hz
            self._last_piece_s = (first + len(rows)) / self._rate_hz
            low_uv, high_uv = (math.nan if uv is None else uv for uv in (header.low_uv, header.high_uv))
            self._pieces.append(_Piece(first, rows["uv"], low_uv, high_uv))
            while self._pieces[0].first_sample + len(self._pieces[0].uv) < first - self._n_shown:
                self._pieces.popleft()

    def draw(self, width_px: int) -> tuple[dict[str, Columns], dict[str, Any]]:
        """The data sources, and what the captions and axes need. Time 0 is the last sample."""
        if not self._pieces or self._epoch is None:
            return blank_sources(), {}
        if self._epoch.end_s - self._epoch.offset_s > self._last_piece_s + _STALE_S:
            return blank_sources(), {"absent": "The engine is too busy to send the trace"}
        first = self._pieces[0].first_sample
        uv = np.full(self._pieces[-1].first_sample + len(self._pieces[-1].uv) - first, np.nan, np.float32)
        for piece in self._pieces:  # Pieces that the engine shed stay blank.
            uv[piece.first_sample - first :][: len(piece.uv)] = piece.uv
        end_s, shown_s = (first + len(uv)) / self._rate_hz, self._n_shown / self._rate_hz
        points = np.zeros(len(uv), POINTS)
        points["time_s"], points["value"] = np.arange(-len(uv), 0) / self._rate_hz, uv
        line = Envelope(Grid(-width_px, width_px, shown_s / width_px))
        line.add(points[np.isfinite(uv)])
        starts_s = np.array([piece.first_sample for piece in self._pieces]) / self._rate_hz - end_s
        levels = np.array([(piece.low_uv, piece.high_uv) for piece in (*self._pieces, self._pieces[-1])])
        sources = blank_sources() | {
            "trace": line.columns(),
            "levels": {"x": np.append(starts_s, 0), "low": levels[:, 0], "high": levels[:, 1]},
        }
        length = max(round(_WAVEFORM_S * self._rate_hz), _WAVEFORM_SAMPLES)
        lags = np.arange(length) - length // 3
        if self._spikes:
            spikes = np.concatenate(self._spikes)
            at = np.rint(spikes["time_s"] * self._rate_hz).astype(np.int64) - first
            shown = np.flatnonzero((at >= 0) & (at < len(uv)))[-_MAX_DETECTIONS:]
            sources["detections"] = {"x": spikes["time_s"][shown] - end_s, "y": uv[at[shown]]}
            self._cut(spikes, uv, at, lags)
        units = sorted(self._waveforms)[:_MAX_UNITS]
        lags_ms = (1000 * lags / self._rate_hz).astype(np.float32)
        for slot, train in enumerate(units):
            cuts = np.pad(self._waveforms[train], ((0, 0), (0, 1)), constant_values=np.nan)
            sources[f"unit{slot}"] = {
                "x": np.tile(np.append(lags_ms, np.float32(0)), len(cuts)),
                "y": cuts.ravel(),
            }
        heights = np.concatenate([uv, 1.3 * levels[-1], *(self._waveforms[t].ravel() for t in units), [0]])
        return sources, {
            "end_s": end_s,
            "shown_s": shown_s,
            "lags_ms": [float(lags_ms[0]), float(lags_ms[-1])],
            "range": [-round_up(-np.nanmin(heights)), round_up(np.nanmax(heights))],
            "units": [self._epoch.label(train) for train in units],
        }

    def _cut(self, spikes: NDArray[np.void], uv: NDArray[np.float32], at: Any, lags: Any) -> None:
        ready = (spikes["time_s"] > self._cut_until_s) & (at + lags[0] >= 0) & (at + lags[-1] < len(uv))
        if not ready.any():
            return
        self._cut_until_s = float(spikes["time_s"][ready].max())
        cuts, trains = uv[at[ready, None] + lags], spikes["train"][ready]
        for train in np.unique(trains).tolist():
            kept = np.concatenate([self._waveforms.get(train, cuts[:0]), cuts[trains == train]])
            self._waveforms[train] = kept[-_WAVEFORMS_PER_UNIT:]


def blank_sources() -> dict[str, Columns]:
    lines = ("trace", "detections", *(f"unit{slot}" for slot in range(_MAX_UNITS)))
    return {"levels": {"x": [], "low": [], "high": []}} | {name: {"x": [], "y": []} for name in lines}


def round_up(height: float) -> float:
    """Up to the next of a few round values, so that the axis rarely moves."""
    decade = 10.0 ** math.floor(math.log10(height)) if height > 0 else 1.0
    return next(step * decade for step in (1, 1.5, 2, 3, 5, 7.5, 10, 15) if step * decade >= 1.02 * height)
