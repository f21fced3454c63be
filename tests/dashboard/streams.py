"""The real pipeline's messages for known spikes."""

import math

import numpy as np

from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._views.captions import reading
from synchroscope.dashboard._views.chance import SharedAnswers, SurrogateTest, TabChance
from synchroscope.dashboard._views.time_view import TimeView, ViewShape
from synchroscope.measures._catalog import STANDARD
from synchroscope.stream import Events, Pipeline, SpikeBlock, load_config
from synchroscope.stream.client import Message
from tests.support import wait_for

NO_LIMITS = {"max_silence_s": math.inf, "max_tau_s": math.inf}


def poisson(n_trains, rate_hz, start_s, end_s, seed=0):
    rng = np.random.default_rng(seed)
    n = round(n_trains * rate_hz * (end_s - start_s))
    return np.sort(rng.uniform(start_s, end_s, n)), rng.integers(n_trains, size=n)


def published(*epochs, block_s=0.1, ttl_s=(), **config):
    """Each epoch is (times_s, trains, n_trains, start_s, end_s). TTL line 2 pulses at `ttl_s`."""
    messages = []
    with Pipeline(load_config(config), messages.append) as pipeline:
        for times_s, trains, n_trains, start_s, end_s in epochs:
            edges_s = np.linspace(start_s, end_s, round((end_s - start_s) / block_s) + 1)
            cuts = np.searchsorted(times_s, edges_s)
            for i, until_s in enumerate(edges_s[1:].tolist()):
                block = slice(cuts[i], cuts[i + 1])
                for time_s in ttl_s:
                    if edges_s[i] <= time_s < until_s:
                        pipeline.update(
                            Events(np.array([time_s, time_s + 1e-3]), np.full(2, 2), np.array([1, 0]))
                        )
                pipeline.update(SpikeBlock(times_s[block], trains[block], n_trains, until_s, start_s))
            pipeline.finish(end_s)
    return messages


def poisson_epoch(n_trains, rate_hz, start_s, end_s, seed=0):
    return (*poisson(n_trains, rate_hz, start_s, end_s, seed), n_trains, start_s, end_s)


def history_of(messages, **options):
    history = PageHistory(**options)
    for message in messages:
        history.add(message)
    return history


def rows_of(messages, topic):
    return np.concatenate([message.table for message in messages if message.topic == topic])


def waves(delays_s, start_s, end_s, every_s=0.5):
    """An epoch in which each train fires once in each wave, that long after the wave's start."""
    onsets_s = np.arange(start_s + every_s / 2, end_s, every_s)
    times_s = np.add.outer(onsets_s, delays_s).ravel()
    order = np.argsort(times_s)
    return (
        times_s[order],
        np.tile(np.arange(len(delays_s)), len(onsets_s))[order],
        len(delays_s),
        start_s,
        end_s,
    )


def bursting_epoch(n_trains, end_s, seed=0, network_every_s=None):
    """Cells that fire in bursts at their own times, and if asked also all together now and then."""
    rng, trains = np.random.default_rng(seed), []
    shared_s = np.arange(1, end_s - 1, network_every_s) if network_every_s else np.empty(0)
    for _ in range(n_trains):
        onsets_s = np.append(rng.uniform(0, end_s - 1, round(end_s / 3)), shared_s)
        trains.append(
            np.add.outer(onsets_s, np.arange(4) * 0.01).ravel() + rng.uniform(0, 0.004, 4 * len(onsets_s))
        )
    times_s, numbers = (
        np.concatenate(trains),
        np.repeat(np.arange(n_trains), [len(train) for train in trains]),
    )
    order = np.argsort(times_s)
    return times_s[order], numbers[order], n_trains, 0, end_s


def with_facts(messages, **facts):
    """The same messages, with further keys in each epoch's header."""
    return [Message("epoch", m.header | facts) if m.topic == "epoch" else m for m in messages]


def drawn(history, end_s, window_s, n_trains, view=None, subset="", trains=None, raster_px=100):
    """A view that is 200 columns wide, or the given one moved on."""
    shape = ViewShape(subset, trains or list(range(n_trains)), window_s, 200, raster_px, 40)
    view = view or TimeView(history, shape, end_s)
    list(view.move_to(end_s))
    return view


def captions_of(history, end_s, window_s, is_live=True):
    """Each standard measure's, once all is worked out."""
    view = drawn(history, end_s, window_s, history.epochs[-1].n_trains)
    chance = TabChance(history, SurrogateTest(is_live, n_surrogates=19), SharedAnswers())

    def findings():
        found = chance.poll("", (view.grid.start_s, view.grid.end_s), is_live, False)
        return None not in found and found

    found = wait_for(findings, 200)
    return {name: reading(history, view, found, name) for name in STANDARD}
