"""Every channel's rate, noise and state: as bars, and on the probe's map."""

import numpy as np

from synchroscope.dashboard._data.epoch import Epoch, as_positions
from synchroscope.dashboard._data.grid import Columns, Floats
from synchroscope.dashboard._views.parts import Parts, as_parts
from synchroscope.dashboard._views.rates import Rates
from synchroscope.stream._wire.messages import Status

CHANNEL_STATES = ("ok", "flat", "saturated", "non-finite", "excluded")
_SITE_PX = 2, 16  # The least and the greatest side of a site's square.


def unit_of(epoch: Epoch) -> str:
    return "µV" if epoch.facts.uv_per_unit else "a.u."


def site_positions_um(epoch: Epoch) -> Floats | None:
    """One row for each of `Rates.channel_hz`."""
    facts = epoch.facts
    return as_positions(facts.positions_um if facts.n_channels else facts.train_positions_um)


class Channels:
    def __init__(self, status: Status, epoch: Epoch, rates: Rates, chosen: int) -> None:
        self._epoch, self._rates_hz = epoch, rates.channel_hz
        n = len(rates.channel_hz)
        noise, states = np.array(status.noise_uv, float), np.array(status.channel_states, float)
        self._noise = noise if len(noise) == n else np.full(n, np.nan)
        self._states = states if len(states) == n else np.zeros(n)
        self._chosen = [chosen] if chosen < n and epoch.facts.n_channels else []

    def summary(self) -> Parts:
        """Of the chosen channel."""
        words, names = [], self._epoch.facts.channel_names or ()
        for chosen in self._chosen:
            noise, state = self._noise[chosen], int(self._states[chosen])
            words += [*names[chosen : chosen + 1], f"{self._rates_hz[chosen]:.1f} Hz"]
            words += [f"noise {noise:.3g} {unit_of(self._epoch)}"] if np.isfinite(noise) else []
            words += [CHANNEL_STATES[state]] if state else []
        return {"channel": {"summary": " · ".join(words), "unit": unit_of(self._epoch)}}

    def bars(self) -> Parts:
        """Mirrored, each on its own scale: rate upwards to 1, noise downwards to -1."""
        top_hz, top_noise, n = _top(self._rates_hz), _top(self._noise), len(self._rates_hz)
        has_noise = bool(np.isfinite(self._noise).any())
        scale = [f"{top_hz:g} Hz", "0", f"{top_noise:g} {unit_of(self._epoch)}"]
        sources: dict[str, Columns] = {
            "channels": {
                "x": np.arange(n),
                "rate": self._rates_hz / top_hz,
                "noise": -self._noise / top_noise,
            },
            "faults": {"x": np.flatnonzero(self._states)},
            "chosen_channel": {"x": self._chosen},
            "channel_scale": {"at": [1, 0, -1], "text": scale},
        }
        ranges = {"channels": (-0.6, n - 0.4), "channel_scale": (-1.05 if has_noise else 0, 1.05)}
        return as_parts(sources, ranges) | {"channels": {"has_noise": has_noise}}

    def probe(self, side_px: int) -> Parts:
        """Each axis has its own scale, since a shank is far longer than wide."""
        positions_um = site_positions_um(self._epoch)
        if positions_um is None or len(positions_um) != len(self._rates_hz):
            return {"probe": {"absent": "No positions are known. A config gives them with [probe] file."}}
        placed = np.flatnonzero(np.isfinite(positions_um).all(axis=1))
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
