"""Each train's rate, size and contamination, and the verdicts on them. docs/units.md gives the reasons."""

import re
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._chance.enough import with_occurrences
from synchroscope.stream._core.contamination import by_chance, estimate, excess_sd, is_short, violations
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._observers.health.spells import OF_A_UNIT, SPELL_FIELDS, Bools, judge_rates, rate_of
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import EpochHeader, Table

N_RECENT_STEPS = 6
SHRUNK = 0.6

_BASELINE_SPIKES, _RECENT_SPIKES = 200, 40
_MOST_BY_CHANCE = 200  # Enough violations to tell 10 % from 5 %. Older ones are forgotten.

_LEFT_UNSORTED = re.compile(r"(g|ch)\d+")
_ELECTRODE = re.compile(
    r"(g|e|el|elec|electrode|ch|chan|channel)[ _-]?\d+([._]\d+|#0)?|[a-z]\d+_\d+|[a-h]-\d{3}|.+\+.+", re.I
)

_STATE = np.dtype(
    [
        ("recent_n", "f8", N_RECENT_STEPS),
        ("recent_s", "f8", N_RECENT_STEPS),
        ("step", "i8"),  # The place of the present step among those.
        *SPELL_FIELDS,
        # Each is a number of spikes and the sum of their sizes.
        ("size", "f8", 2),
        ("baseline_size", "f8", 2),
        ("is_shrunk", "?"),
        ("n_intervals", "f8"),
        ("n_short", "f8"),
        ("n_violations", "f8", 2),
        ("n_by_chance", "f8"),
        ("is_contaminated", "?"),
        ("is_sorted", "?"),
        ("told", [("faded", "?"), ("contaminated", "?")]),
    ]
)


def train_keys(epoch: EpochHeader) -> list[tuple[str, int]]:
    return with_occurrences(epoch.train_labels)


def are_units(epoch: EpochHeader) -> NDArray[np.bool_]:
    """Which trains are sorted units. Of those that came as spikes, only the names can tell."""
    if epoch.n_channels and not isinstance(epoch.sorter_start_sample, int):
        return np.zeros(epoch.n_trains, np.bool_)
    multi_unit = _LEFT_UNSORTED if epoch.n_channels else _ELECTRODE
    return np.array([not multi_unit.fullmatch(label) for label in epoch.train_labels], np.bool_)


class TrainHealth:
    """Outlives the epochs. `add` spikes to the present step, and `judge` when that is whole."""

    def __init__(self) -> None:
        self.state = np.zeros(0, _STATE)
        self.is_unit = np.zeros(0, np.bool_)
        self._keys: list[Hashable] = []
        self._absent: dict[Hashable, np.void] = {}
        self._last_s = np.zeros(0)

    def begin(self, epoch: EpochHeader) -> bool:
        """Returns whether any train is known from before."""
        self.is_unit = are_units(epoch)
        keys: list[Hashable] = list(
            zip(train_keys(epoch), map(tuple, epoch.train_channels), self.is_unit.tolist(), strict=True)
        )
        is_known = keys == self._keys
        if not is_known:
            known = self._absent | dict(zip(self._keys, self.state, strict=True))
            self._keys, self.state = keys, np.zeros(len(keys), _STATE)
            found = [i for i, key in enumerate(keys) if key in known]
            for i in found:
                self.state[i] = known.pop(keys[i])
            # An `include` brings trains back. With new ones, the stream is another.
            self._absent, is_known = known if len(found) == len(keys) else {}, bool(found)
            self.state["recent_n"] = self.state["recent_s"] = 0
        self.state["is_sorted"] |= bool(epoch.n_channels)
        self._last_s = np.full(len(keys), -np.inf)
        return is_known

    def add(self, spikes: Table, observed_s: Floats) -> None:
        """`observed_s` is for each train."""
        state, n_trains, trains = self.state, len(self.state), spikes["train"]
        counts = np.bincount(trains, minlength=n_trains)
        state["recent_n"][np.arange(n_trains), state["step"]] += counts
        state["recent_s"][np.arange(n_trains), state["step"]] += observed_s
        self._add_sizes(spikes[np.isfinite(spikes["amplitude"])])
        self._add_intervals(spikes, counts, np.maximum(observed_s, 1e-12))

    def _add_sizes(self, spikes: Table) -> None:
        size, baseline, n_trains = self.state["size"], self.state["baseline_size"], len(self.state)
        weights = None, np.abs(spikes["amplitude"])
        new = np.stack([np.bincount(spikes["train"], own, n_trains) for own in weights], axis=1)
        size *= np.clip((_RECENT_SPIKES - new[:, :1]) / np.maximum(size[:, :1], 1), 0, 1)
        size += new
        baseline += new * (baseline[:, :1] < _BASELINE_SPIKES)

    def _add_intervals(self, spikes: Table, counts: NDArray[np.intp], observed_s: Floats) -> None:
        state, n_trains = self.state, len(self.state)
        # numpy sorts 16 bits in linear time, and there are no more trains than that.
        times_s = spikes["time_s"][np.argsort(spikes["train"].astype(np.uint16), kind="stable")]
        ends, fired = counts.cumsum(), counts > 0
        before_s = np.roll(times_s, 1)
        before_s[(ends - counts)[fired]] = self._last_s[fired]
        self._last_s[fired] = times_s[ends[fired] - 1]
        intervals_s = times_s - before_s
        short = np.flatnonzero(is_short(intervals_s))
        owners = ends.searchsorted(short, "right")
        state["n_intervals"] += counts
        state["n_short"] += np.bincount(owners, minlength=n_trains)
        n_violations, n_by_chance = np.zeros((n_trains, 2)), by_chance(counts, observed_s)
        np.add.at(n_violations, owners, violations(intervals_s[short]))
        # Far more than chance in one step is a bout of noise, which must not mark a unit for hours.
        counted = np.minimum(1, 2 * (1 + n_by_chance) / np.maximum(n_violations[:, 0], 1))
        state["n_violations"] += n_violations * counted[:, None]
        state["n_by_chance"] += n_by_chance
        kept = _MOST_BY_CHANCE / np.maximum(state["n_by_chance"], _MOST_BY_CHANCE)
        state["n_violations"] *= kept[:, None]
        state["n_by_chance"] *= kept

    def present(self, name: str) -> Floats:
        """Of `recent_n` or `recent_s`, each train's in the present step."""
        values: Floats = self.state[name][np.arange(len(self.state)), self.state["step"]]
        return values

    def judge(self, step_s: Floats, wells: Ints) -> float:
        """End the step of the trains whose `step_s` is above 0, and compare each with those of its well.

        Returns how active they all were in it, as a multiple of their baseline.
        """
        due = step_s > 0
        state, is_unit, counts = self.state[due], self.is_unit[due], self.present("recent_n")[due]
        step_s, wells = step_s[due], wells[due]
        expected = step_s * rate_of(state["baseline"])
        # No fast train may speak for all, and none that has faded.
        weights = ~state["is_quiet"] / np.maximum(expected, step_s)
        own, own_expected = weights * counts, weights * expected
        others, others_expected = (np.bincount(wells, part)[wells] - part for part in (own, own_expected))
        others = np.where(others_expected > 1e-9, _ratio(others, others_expected), 1)
        judge_rates(state, counts, expected * np.minimum(others, 1), step_s, is_unit, OF_A_UNIT)
        size, baseline = state["size"], state["baseline_size"]
        limit = np.where(state["is_shrunk"], (1 + SHRUNK) / 2, SHRUNK)
        state["is_shrunk"] = is_unit & (_mean(size) < limit * _mean(baseline))
        self.state[due] = state
        return float(own.sum() / own_expected.sum()) if own_expected.any() else 1.0

    def advance(self, due: Bools) -> None:
        """Begin the next step of these trains, in place of the oldest recent one."""
        state = self.state
        state["step"] = (state["step"] + due) % N_RECENT_STEPS
        places = np.flatnonzero(due), state["step"][due]
        state["recent_n"][places] = state["recent_s"][places] = 0

    def set_aside(self, trains: Bools) -> None:
        """They are excluded. They have no present rate and no verdict, and keep their baselines."""
        for name in ("recent_n", "recent_s", "spell", "spell_expected", "deficit", "is_quiet"):
            self.state[name][trains] = 0

    def table(self, wells: Ints) -> Table:
        """The rows of a `health` message."""
        state = self.state
        found = estimate(state["n_violations"], state["n_by_chance"])
        if not state["is_sorted"].all():
            state["is_sorted"] |= self._show_a_refractory_period(wells)
        # Doubt does not clear a unit, or one near the limit would be named again and again.
        state["is_contaminated"] &= ~(found.share < 0.05)
        state["is_contaminated"] |= found.is_contaminated & self.is_unit & state["is_sorted"]
        recent_hz = _ratio(state["recent_n"].sum(axis=1), state["recent_s"].sum(axis=1))
        columns = {
            "rate_hz": np.where(state["is_quiet"], rate_of(state["spell"]), recent_hz),
            "baseline_hz": _ratio(state["baseline"]["n"], state["baseline"]["time_s"]),
            "size_uv": _mean(state["size"]),
            "baseline_uv": _mean(state["baseline_size"]),
            "short_intervals": _ratio(state["n_short"], state["n_intervals"]),
            "contamination": np.where(self.is_unit & state["is_sorted"], found.share, np.nan),
            "is_unit": self.is_unit,
            "is_quiet": state["is_quiet"],
            "is_shrunk": state["is_shrunk"] & (wells >= 0),
            "is_contaminated": state["is_contaminated"] & (wells >= 0),
        }
        return make_table("health", columns, len(state))

    def _show_a_refractory_period(self, wells: Ints) -> Bools:
        """Whether a train's well does, in one train or in all together.

        Threshold crossings do not, whatever they are called.
        """
        n, n_poisson, wells = self.state["n_violations"][:, 0], self.state["n_by_chance"], wells + 1
        mean = np.bincount(wells, n_poisson)[wells] / np.bincount(wells)[wells]
        weights = np.minimum(1, mean / np.maximum(n_poisson, 1e-12)) ** 2
        pooled = excess_sd(np.bincount(wells, weights * n), 0.8 * np.bincount(wells, weights * n_poisson))
        shows: Bools = (pooled < -4) | (np.bincount(wells, excess_sd(n, 0.8 * n_poisson) < -4) > 0)
        return shows[wells]


def _ratio(a: Floats, b: Floats) -> Floats:
    ratio: Floats = np.divide(a, b, out=np.full(len(a), np.nan), where=b > 0)
    return ratio


def _mean(sizes: Floats) -> Floats:
    return _ratio(sizes[:, 1], sizes[:, 0])
