"""Quiet spells: when a train, or a whole well, keeps firing far less than it used to."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._wire.messages import Table

Bools = NDArray[np.bool_]

_QUIET, _FADED = 1 / 3, 1 / 5  # Of the spikes that the baseline would have given.
_RECOVERY_S = 60.0
_GATHER_S = 20.0

_TALLY = np.dtype([("n", "f8"), ("time_s", "f8"), ("n2_per_s", "f8"), ("n_steps", "f8")])
SPELL_FIELDS = [
    # A quiet spell is kept out of the baseline for as long as it lasts.
    ("baseline", _TALLY),
    ("spell", _TALLY),
    *((name, np.dtype("f8")) for name in ("spell_expected", "deficit", "longest_spell_s")),
    ("is_quiet", np.dtype("?")),
]


class Proof(NamedTuple):
    """What a baseline must hold, and a spell must lack: the spikes of so long a time, in so many bursts."""

    shortest_s: float
    fewest_bursts: int


OF_A_UNIT = Proof(20.0, 50)
_OF_A_WELL = Proof(60.0, 5)  # A culture can take an hour over 50 network bursts.


def judge_rates(
    state: Table, counts: Floats, expected: Floats, step_s: Floats, may_fade: Bools | bool, proof: Proof
) -> None:
    """A spell lasts while the deficit, a cumulative sum of the spikes that are missing, is above 0."""
    baseline, spell = state["baseline"], state["spell"]
    for name, value in zip(_TALLY.names or (), (counts, step_s, counts**2 / step_s, 1), strict=True):
        spell[name] += value
    state["spell_expected"] += expected
    rate_hz = rate_of(baseline)
    state["deficit"] = np.clip(
        state["deficit"] + _QUIET * expected - counts, 0, (1 - _QUIET) * _RECOVERY_S * rate_hz
    )
    # The Fano factor: about how many spikes come and go together.
    scatter = baseline["n2_per_s"] - rate_hz * baseline["n"]
    fano = np.maximum(1, scatter / np.maximum(rate_hz * (baseline["n_steps"] - 1), 1e-12))
    is_settled = (baseline["time_s"] >= proof.shortest_s) & (baseline["n"] >= proof.fewest_bursts * fano)
    is_over = (state["deficit"] == 0) | ~is_settled
    state["is_quiet"] |= (
        may_fade
        & (spell["n"] < _FADED * state["spell_expected"])
        & (state["spell_expected"] >= proof.fewest_bursts * fano)
        & (state["spell_expected"] >= rate_hz * proof.shortest_s)
        & (spell["time_s"] >= 2 * state["longest_spell_s"])
    )
    state["longest_spell_s"] = np.maximum(state["longest_spell_s"], is_over * spell["time_s"])
    for name in _TALLY.names or ():
        baseline[name] += is_over * spell[name]
    for name in ("spell", "spell_expected", "deficit", "is_quiet"):
        state[name][is_over] = 0


def rate_of(tally: Table) -> Floats:
    """Of a `baseline` or a `spell`, in Hz."""
    rate_hz: Floats = tally["n"] / np.maximum(tally["time_s"], 1e-12)
    return rate_hz


class QuietWells:
    """Takes each well's spikes as one train. It outlives the epochs, for wells that keep their trains."""

    def __init__(self) -> None:
        self.state = np.zeros(0, [*SPELL_FIELDS, ("told", "?")])
        self._keys: list[object] = []
        self._untold_s = 0.0

    def begin(self, keys: list[object]) -> None:
        """With a key for each well, which changes with its trains."""
        known, old = {key: i for i, key in enumerate(self._keys)}, self.state
        self._keys, self.state = keys, np.zeros(len(keys), old.dtype)
        for i, key in enumerate(keys):
            if key in known:
                self.state[i] = old[known[key]]

    def judge(self, counts: Floats, step_s: Floats) -> None:
        """A well whose `step_s` is 0 is passed over."""
        state, step_s = self.state[due := step_s > 0], step_s[due]
        judge_rates(state, counts[due], step_s * rate_of(state["baseline"]), step_s, True, _OF_A_WELL)
        self.state[due] = state
        has_news = (self.state["is_quiet"] & ~self.state["told"]).any()
        self._untold_s = has_news * (self._untold_s + step_s.max(initial=0))

    @property
    def are_gathered(self) -> bool:
        """Whether the first that has not been named has waited for the others that had the same drug."""
        return self._untold_s > _GATHER_S
