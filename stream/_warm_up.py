"""Compiling every kernel that a config needs, and checking its values, before data flows."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from synchroscope.detectors import sorting
from synchroscope.detectors.sorting._sorter import warm_up as warm_up_sorter
from synchroscope.measures import poisson_reference
from synchroscope.stream._config import Config, SorterSettings
from synchroscope.stream._detection import Format, make_detector
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Voltage
from synchroscope.stream._pipeline import Pipeline
from synchroscope.stream._settings import MeasureSettings, channel_set
from synchroscope.stream.triggers._trust import Trust
from synchroscope.stream.triggers._watchers import make_watcher

_RATES_HZ = (30_000.0, 200_000.0, 1000.0)


def warm_up(config: Config) -> Iterator[None]:
    """Yields between steps, each of which can take many seconds with an empty cache."""
    n_channels, rate_hz, _ = _plausible_format(config)
    yield
    if config.sorter:
        _check_sorter(config.sorter)
        warm_up_sorter()
        yield
    for rule in config.trigger:
        make_watcher(rule, config.measures, 2, Trust(0.0)).update(np.array([0.01, 0.011]), np.arange(2), 0.1)
        if rule.margin is not None:
            poisson_reference([1.0, 1.0], config.measures.max_silence_s, rule.max_tau_s)
        yield
    plain = MeasureSettings(causal=config.measures.causal)
    with Pipeline(msgspec.structs.replace(config, sorter=None, measures=plain), lambda _: None) as pipeline:
        pipeline.update(Voltage(np.zeros((300, n_channels), np.int16), 0, rate_hz))
        pipeline.finish()
        pipeline.status()


def _plausible_format(config: Config) -> Format:
    """One that the detector's options fit. If none does, they are wrong whatever the rig sends."""
    options = config.detector
    named = channel_set(config.measures.exclude, "measures.exclude").union(
        options["exclude"] or (), *options["groups"] or ()
    )
    n_channels = len(options["positions_um"] or ()) or max(named, default=0) + 4
    errors = []
    for rate_hz in _RATES_HZ:
        try:
            make_detector(config, (n_channels, rate_hz, 1.0))
        except ValueError as error:
            errors.append(error)
        else:
            return n_channels, rate_hz, 1.0
    raise UserError(f"detector: {errors[0]}")


def _check_sorter(options: dict[str, Any]) -> None:
    try:
        if options["model"]:
            sorting.SorterModel.load(options["model"])
        else:
            sorting.Trainer(**{k: v for k, v in options.items() if k not in SorterSettings.__struct_fields__})
    except ValueError as error:
        raise UserError(f"sorter: {error}") from None
