"""How well a clamp held its target. Its stimuli are no trials, so the run is judged in bins of time."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.stream._analysis.averages import QUANTITIES, means_of, totals_in
from synchroscope.stream._analysis.epochs import PassLog, StoredEpoch
from synchroscope.stream._analysis.report.caveats import counts
from synchroscope.stream._analysis.report.trials import Trials, holds_a_target
from synchroscope.stream._analysis.tally import WindowTally
from synchroscope.stream._config import Config
from synchroscope.stream._rules.behaviour import Behaviour, OnlyWhile
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import (
    BlockHeader,
    ControlHeader,
    EpochHeader,
)
from synchroscope.stream._wire.stimuli import STIMULATED
from synchroscope.stream.recording import Recording

BIN_S = 10.0
_SLACK = 0.001
"""Of a bin. The detector's edges take a few milliseconds from a run of whole seconds."""
_GATE_SAMPLES_S = (np.arange(100) + 0.5) * BIN_S / 100
_AT_WORK = ("holding", "settling", "partly gated")
_STATES = {"stimulate": "holding", "sham": "sham", "observe": "observed"}
_INTENDED = (STIMULATED, "sham", "observed", "disarmed")


class _State(NamedTuple):
    since: tuple[int, float]
    """An epoch, and a time in it."""
    name: str
    target: float


class Bin(NamedTuple):
    """Time in which the clamp's state and target stayed the same."""

    rule: str
    measure: str
    epoch: int
    start_s: float
    end_s: float
    state: str
    target: float
    value: float
    stimuli_hz: float
    too_few_spikes: bool


class Hold(NamedTuple):
    """Over all the bins of one state and target that have a value, and enough spikes for it."""

    rule: str
    measure: str
    state: str
    target: float
    n_bins: int
    mean: float
    rms_error: float
    stimuli_hz: float

    @property
    def title(self) -> str:
        return QUANTITIES[self.measure]

    @property
    def error(self) -> str:
        return f"{self.rms_error:.3g}" + (
            f" ({100 * self.rms_error / self.target:.1f} %)" if self.target else ""
        )


def bins_of(trials: Trials, log: PassLog, recording: Recording, config: Config) -> Iterator[Bin]:
    """What is left of a stretch after its last whole bin is dropped."""
    settings = config.measures
    for name, rule in trials.rules.items():
        if not holds_a_target(rule):
            continue
        measure = rule.watched.measure if rule.watched.measure in QUANTITIES else "rate_hz"
        options = MeasureOptions(**settings.options)
        options = replace(options, max_tau_s=rule.watched.max_tau_s or options.max_tau_s)
        stimuli = [trials.decisions[i] for i in trials.of_rule[name] if trials.fates[i] == STIMULATED]
        states = list(_states(rule, recording, "observe" if config.block else "stimulate"))
        behaviours = _behaviours(recording, rule.only_while)
        for epoch in log.epochs:
            bins = list(_bins_in(epoch, states, rule.only_while, behaviours[epoch.number]))
            if bins and (trains := epoch.train_set(rule.subset, settings, fewest=1)):
                windows_s = np.array([(start_s, start_s + BIN_S) for start_s, _ in bins])
                totals = totals_in(epoch, trains, windows_s, options)
                values = means_of(totals, BIN_S)[list(QUANTITIES).index(measure)]
                stimuli_s = [own.decided_s for own in stimuli if own.epoch == epoch.number]
                n_stimuli = np.diff(np.searchsorted(stimuli_s, windows_s))[:, 0]
                tally = WindowTally(len(bins))
                tally.count(epoch, trains, range(len(bins)), windows_s)
                for i, (start_s, state) in enumerate(bins):
                    where = epoch.number, start_s, start_s + BIN_S, state.name, state.target
                    is_few = measure in STANDARD and tally.has_too_few([i])
                    yield Bin(name, measure, *where, float(values[i]), int(n_stimuli[i]) / BIN_S, is_few)


def holds_of(bins: Sequence[Bin]) -> Iterator[Hold]:
    alike = defaultdict(list)
    for own in bins:
        if not (math.isnan(own.value) or own.too_few_spikes):
            alike[own.rule, own.measure, own.state, own.target].append((own.value, own.stimuli_hz))
    for (rule, measure, state, target), rows in alike.items():
        values, stimuli_hz = np.transpose(rows)
        rms_error = math.sqrt(np.mean((values - target) ** 2))
        yield Hold(rule, measure, state, target, len(rows), values.mean(), rms_error, stimuli_hz.mean())


def caveats_of_bins(bins: Sequence[Bin]) -> Iterator[str]:
    for name, n in Counter(own.rule for own in bins if own.too_few_spikes).items():
        yield f"For the clamp {name!r}, {n:,} bins have {TOO_FEW} for its measure, and are left out."


def caveats_of_clamps(trials: Trials, holds: Sequence[Hold]) -> Iterator[str]:
    for name, rule in trials.rules.items():
        if any(own.rule == name and own.state in _AT_WORK for own in holds):
            yield (
                f"The stimuli of the clamp {name!r} depend on each other, so they are not taken as trials. "
                "The first bin of each stretch of its work is given apart, as settling."
            )
        elif holds_a_target(rule):
            yield f"The clamp {name!r} was never at work for a whole bin of {BIN_S:g} s that has a value."
        fates = Counter(trials.fates[i] for i in trials.of_rule[name] if trials.fates[i] not in _INTENDED)
        if fates and holds_a_target(rule):
            yield f"The clamp {name!r} wanted {fates.total():,} stimuli that it did not get: {counts(fates)}."


def _bins_in(
    epoch: StoredEpoch, states: Sequence[_State], gates: Sequence[OnlyWhile], behaviour: Behaviour
) -> Iterator[tuple[float, _State]]:
    """Each one's start. A gate may open and close too often to cut the bins, so it only names them."""
    first, last = (epoch.number, epoch.start_s), (epoch.number, epoch.end_s)
    edges_s = [min(max(own.since, first), last)[1] for own in states]
    for state, start_s, end_s in zip(states, edges_s, [*edges_s[1:], epoch.end_s], strict=True):
        name = None
        for i in range(math.floor((end_s - start_s) / BIN_S + _SLACK)):
            from_s = start_s + i * BIN_S
            if state.name != "holding":
                name = state.name
            elif any(closed := [behaviour.closures(gates, at_s, at_s) for at_s in from_s + _GATE_SAMPLES_S]):
                name = "gated" if all(closed) else "partly gated"
            else:
                name = "holding" if name in ("holding", "settling") else "settling"
            yield from_s, state._replace(name=name)


def _behaviours(recording: Recording, gates: Sequence[OnlyWhile]) -> dict[int, Behaviour]:
    """The recorded inputs of the gates, by epoch."""
    behaviour, by_epoch = Behaviour(gates, reach_s=math.inf), {}
    for message in recording.messages(["epoch", "events", "signal"] if gates else ["epoch"]):
        if message.topic == "epoch":
            epoch = EpochHeader.of(message)
            by_epoch[epoch.epoch] = behaviour = behaviour.continued(epoch.start_s, epoch.cause)
        else:
            behaviour.take_recorded(message, -math.inf)
    return by_epoch


def _states(rule: RuleSettings, recording: Recording, mode: str) -> Iterator[_State]:
    """`mode` is that before the first block."""
    armed, target = rule.armed, rule.level
    yield (last := _State((-1, 0.0), _STATES[mode] if armed else "disarmed", target))
    for message in recording.messages(["block", "control"]):
        change = (BlockHeader if message.topic == "block" else ControlHeader).of(message)
        if isinstance(change, BlockHeader):
            mode = change.mode
        elif change.name in (None, rule.name):
            armed = {"arm": True, "disarm": False}.get(change.command, armed)
            target = change.value if change.command == "level" and change.value is not None else target
        name = _STATES[mode] if armed else "disarmed"
        if (name, target) != (last.name, last.target):
            since = change.epoch, -math.inf if change.time_s is None else change.time_s
            yield (last := _State(since, name, target))
