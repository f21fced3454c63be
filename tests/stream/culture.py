"""A model culture that answers stimuli, in closed loop with a pipeline."""

from dataclasses import dataclass

import numpy as np

from synchroscope.stream import Pipeline, SpikeBlock, load_config
from synchroscope.stream._config import with_drawn_seeds
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.pipeline import Operator
from tests.live import Heard

CLAMP = {"name": "hold", "kind": "clamp", "target": 5.0, "effect": "raises", "max_rate_hz": 12, "armed": True}
QUICK = {"chance": {"enabled": False}, "measures": {"causal": False}}
_TICK_S = 0.001
_LONGEST_S = 1000


@dataclass
class Culture:
    """Poisson trains with a common rate, which drifts by the share `drift` and has population bursts.

    A stimulus adds `evoked` spikes to each train, or else suppresses as much firing as `suppressed_s` hold.
    Its effect begins after `latency_s`, and decays in `decay_s`. A burst lasts 0.1 s.
    """

    rate_hz: float = 2.0
    evoked: float = 1.0
    suppressed_s: float = 0.0
    decay_s: float = 0.03
    latency_s: float = 0.0
    drift: float = 0.0
    period_s: float = 150.0
    bursts_hz: float = 0.0
    burst_spikes: float = 0.0
    n_trains: int = 16
    seed: int = 0

    def __post_init__(self):
        self._rng = np.random.default_rng(self.seed)
        self._phase = self._rng.uniform(0, 2 * np.pi)
        self._stimuli_s = []
        self._bursts_s = np.sort(
            self._rng.uniform(0, _LONGEST_S, self._rng.poisson(self.bursts_hz * _LONGEST_S))
        )

    def stimulate(self, time_s):
        self._stimuli_s.append(time_s + self.latency_s)

    def block(self, from_s, until_s):
        rng, n_ticks = self._rng, round((until_s - from_s) / _TICK_S)
        ticks_s = from_s + _TICK_S * np.arange(n_ticks)
        self._stimuli_s = [own for own in self._stimuli_s if own > from_s - 8 * self.decay_s]
        ages_s = ticks_s[:, None] - self._stimuli_s
        effect_hz = ((ages_s >= 0) * np.exp(-abs(ages_s) / self.decay_s)).sum(axis=1) / self.decay_s
        n_bursts = self._bursts_s.searchsorted(ticks_s) - self._bursts_s.searchsorted(ticks_s - 0.1)
        rates_hz = self.rate_hz + n_bursts * self.burst_spikes / 0.1
        rates_hz *= 1 + self.drift * np.sin(2 * np.pi * from_s / self.period_s + self._phase)
        if self.suppressed_s:
            rates_hz *= np.exp(-self.suppressed_s * effect_hz)
        else:
            rates_hz += self.evoked * effect_hz
        ticks, trains = np.nonzero(rng.random((n_ticks, self.n_trains)) < rates_hz[:, None] * _TICK_S)
        return SpikeBlock(ticks_s[ticks] + _TICK_S / 2, trains, self.n_trains, until_s)


class Unobserved(Pipeline):
    """Decides as a pipeline does, in a fraction of the time, since it publishes no measures."""

    def __init__(self, config, emit):
        Operator.__init__(self, Loop(config, emit, None))

    set_level = Operator.set_level


def in_closed_loop(culture, config, duration_s, script=None, block_s=0.1, on_trigger=None, kind=Unobserved):
    """A stimulus acts a block after its decision, and `on_trigger(pipeline, time_s)` is told that time.

    `script` has, by whole seconds, what to do with the pipeline.
    """
    heard, script, fired_s = Heard(), dict(script or {}), []

    def emit(message):
        heard.append(message)
        if message.topic == "trigger":
            fired_s.append(message.header["decided_s"])

    with kind(with_drawn_seeds(load_config(QUICK | config)), emit) as pipeline:
        for step in range(round(duration_s / block_s)):
            from_s = step * block_s
            if action := script.pop(int(from_s + 1e-9), None):
                action(pipeline)
            pipeline.update(culture.block(from_s, (step + 1) * block_s))
            while fired_s:
                culture.stimulate(time_s := fired_s.pop() + block_s)
                if on_trigger:
                    on_trigger(pipeline, time_s)
        pipeline.finish()
    return heard


def rates_hz(heard, n_trains, start_s, end_s, bin_s=10.0):
    """Of the published spikes, in spikes a second and train."""
    times_s = heard.table("spikes")["time_s"]
    return np.histogram(times_s, np.arange(start_s, end_s + 1e-9, bin_s))[0] / (bin_s * n_trains)


def rms_error(values, target):
    return float(np.sqrt(np.mean((np.asarray(values) / target - 1) ** 2)))
