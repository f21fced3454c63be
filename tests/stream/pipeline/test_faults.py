"""Independent cells on a rig that goes wrong in every way: only the volleys in clean stretches fire."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import signal

from synchroscope.stream import Break, Events, Pipeline, Voltage, load_config
from tests.stream.piped import VOLLEY

SECTION_S, FAULTS_END_S, VOLLEY_S = 3.0, 2.0, 2.8
BLANK_S = 0.02
REFERENCES = (None, "median", "regression")
DTYPES = {"int16": 0, "uint16": 32_768, "float32": 0, "float64": 0}


class FaultyRig:
    """Sends sections of three seconds. Faults overlap at random in the first two, and a volley may follow."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.counts = Counter()
        self.lag_s = 0.0
        self.noise_uv = 10 * self.rng.standard_normal(2**22, np.float32)
        self.next_sample, self.n_channels, self.rate_hz, self.dtype = 0, 24, 10_000, "int16"

    def section(self, has_volley):
        rng = self.rng
        yield from self._begin()
        n = round(SECTION_S * self.rate_hz)
        self.uv = self.noise_uv[rng.integers(2**21) :][: n * self.n_channels].reshape(n, -1).copy()
        n_spikes = rng.poisson(3 * SECTION_S * self.n_channels)
        self._fire(
            rng.uniform(0.002, SECTION_S - 0.003, n_spikes), rng.integers(self.n_channels, size=n_spikes)
        )
        if has_volley:
            self._volley(VOLLEY_S)
        self.kept, self.is_late, self.edges = np.ones(n, bool), np.zeros(n, bool), []
        for fault in (
            self.chewing,
            self.mains,
            self.bump,
            self.glitch,
            self.dropout,
            self.loss,
            self.stimulus,
            self.stall,
        ):
            if self._happens(fault.__name__, 0.15):
                fault(rng.uniform(0.01, FAULTS_END_S - 0.6))
        yield from self.edges
        counts = self.uv / 0.195
        counts = counts if "float" in self.dtype else np.clip(counts, -32_768, 32_767) + DTYPES[self.dtype]
        samples = counts.astype(self.dtype)
        changes = np.flatnonzero(np.diff(self.kept) | np.diff(self.is_late)) + 1
        cuts = np.unique([0, *changes, *rng.integers(n, size=2), n]).tolist()
        for first, stop in itertools.pairwise(cuts):
            if self.kept[first]:
                self.lag_s = 0.5 * self.is_late[first]
                yield Voltage(samples[first:stop], self.next_sample + first, float(self.rate_hz), 0.195)
        self.next_sample += n

    def _begin(self):
        if self._happens("restart", 0.04):
            self.next_sample = 0
        if self._happens("break", 0.04):
            yield Break("a new sweep")
        if self._happens("format", 0.04):
            self.n_channels, self.rate_hz = self.rng.choice([24, 28]), self.rng.choice([10_000, 15_000])
            self.next_sample = 0
        if self._happens("dtype", 0.04):
            self.dtype = self.rng.choice(list(DTYPES))
        self.counts[self.dtype] += 1

    def _happens(self, name, chance):
        happens = self.rng.random() < chance
        self.counts[name] += happens
        return happens

    def _fire(self, times_s, channels):
        lags = np.arange(-round(0.001 * self.rate_hz), round(0.002 * self.rate_hz))
        ms = 1000 * lags / self.rate_hz
        waveform = -150 * np.exp(-((ms / 0.2) ** 2)) + 40 * np.exp(-(((ms - 0.6) / 0.4) ** 2))
        self.uv[np.round(times_s * self.rate_hz).astype(int)[:, None] + lags, channels[:, None]] += waveform

    def _volley(self, time_s):
        jitter_s = self.rng.uniform(0.0002, 0.001)
        self._fire(self.rng.normal(time_s, jitter_s, self.n_channels), np.arange(self.n_channels))

    def _rows(self, start_s, length_s):
        return slice(first := round(start_s * self.rate_hz), first + max(1, round(length_s * self.rate_hz)))

    def _share(self, start_s, common_uv):
        rows = self._rows(start_s, len(common_uv) / self.rate_hz)
        self.uv[rows] += np.outer(common_uv, self.rng.uniform(0.7, 1.3, self.n_channels))

    def chewing(self, start_s):
        band = signal.butter(2, [100, 1500], "bandpass", fs=self.rate_hz)
        for burst in range(3):
            noise = signal.lfilter(*band, self.rng.standard_normal(round(0.08 * self.rate_hz)))
            self._share(start_s + 0.2 * burst, self.rng.uniform(30, 300) * noise / noise.std())

    def mains(self, start_s):
        wave = np.sin(2 * np.pi * 50 * np.arange(round(0.5 * self.rate_hz)) / self.rate_hz)
        self._share(start_s, self.rng.uniform(500, 2000) * np.tanh(20 * wave))

    def bump(self, start_s):
        self._share(start_s, -self.rng.uniform(80, 300) * np.hanning(round(0.001 * self.rate_hz)))

    def glitch(self, start_s):
        self.uv[self._rows(start_s, 0.0002), : self.rng.choice([16, self.n_channels])] -= 3000

    def dropout(self, start_s):
        self.uv[self._rows(start_s, self.rng.uniform(0.001, 0.4))] = np.nan if "float" in self.dtype else 0

    def loss(self, start_s):
        self.kept[self._rows(start_s, self.rng.choice([0.0005, 0.0018, 0.01, 0.4]))] = False

    def stimulus(self, start_s):
        rise_s = self.next_sample / self.rate_hz + start_s
        self.edges.append(Events(np.array([rise_s]), np.array([0]), np.array([1])))
        self._volley(start_s + BLANK_S / 2)

    def stall(self, start_s):
        self.is_late[self._rows(start_s, 0.3)] = True
        self._volley(start_s + 0.1)


def rehearse(seed, duration_s, rules, reference):
    """For each section, whether it had a volley, and the names and times of its triggers."""
    rig, heard, sections = FaultyRig(seed), [], []
    config = {
        "detector": {"reference": reference} if reference else {},
        "measures": {"subsets": {"area": ["0-15"]}, "causal": False},
        "chance": {"enabled": False},
        "blanking": {"after_ttl_s": BLANK_S},
        "trigger": rules,
    }
    with Pipeline(load_config(config), heard.append, lambda: rig.lag_s) as pipeline:
        for has_volley in rig.rng.random(round(duration_s / SECTION_S)) < 0.3:
            for item in rig.section(has_volley):
                pipeline.update(item)
                if not all(rule["armed"] for rule in pipeline.status()["rules"]):
                    pipeline.arm()
            start_s = rig.next_sample / rig.rate_hz - SECTION_S
            triggers = [own.header for own in heard if own.topic == "trigger"]
            sections.append((has_volley, [(own["name"], own["time_s"] - start_s) for own in triggers]))
            heard.clear()
    assert min(rig.counts.values()) > 0
    return sections


def wrong_sections(seed, duration_s, reference):
    """Those in which the volley rules did not fire on the volley, and on that alone."""
    sections = rehearse(seed, duration_s, [VOLLEY, VOLLEY | {"name": "area", "subset": "area"}], reference)
    volley = [(name, pytest.approx(VOLLEY_S, abs=0.01)) for name in ("area", "volley")]
    return [
        (place, has_volley, triggers)
        for place, (has_volley, triggers) in enumerate(sections)
        if sorted(triggers) != volley * int(has_volley)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "reference"), list(enumerate(REFERENCES)))
def test_minutes_of_faults_fire_volley_rules_only_on_volleys(seed, reference):
    """benchmarks/faults.py goes on for an hour."""
    assert wrong_sections(seed, 300, reference) == []
