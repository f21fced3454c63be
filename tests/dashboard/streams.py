"""The real pipeline's messages for known spikes."""

import math

import numpy as np

from synchroscope.dashboard._history import History
from synchroscope.stream import Events, Pipeline, SpikeBlock, load_config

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
                pipeline.update(SpikeBlock(times_s[block], trains[block], n_trains, until_s, start_s))
                for time_s in ttl_s:
                    if edges_s[i] <= time_s < until_s:
                        pipeline.update(
                            Events(np.array([time_s, time_s + 1e-3]), np.full(2, 2), np.array([1, 0]))
                        )
            pipeline.finish(end_s)
    return messages


def poisson_epoch(n_trains, rate_hz, start_s, end_s, seed=0):
    return (*poisson(n_trains, rate_hz, start_s, end_s, seed), n_trains, start_s, end_s)


def history_of(messages, **options):
    history = History(**options)
    for message in messages:
        history.add(message)
    return history


def rows_of(messages, topic):
    return np.concatenate([message.table for message in messages if message.topic == topic])
