"""The assemblies of an analysis, each with the entries that select its trains in a config."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import chain, count

import numpy as np

from synchroscope.measures._assemblies import assemblies
from synchroscope.stream._analysis.averages import SetSegment, with_same_trains
from synchroscope.stream._analysis.population import joined_spikes
from synchroscope.stream._analysis.result import AssemblyResult
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._wire.messages import EpochHeader


def describe_assemblies(
    segments: list[SetSegment], config_labels: Mapping[int, Sequence[str]], taken: Collection[str | None]
) -> list[AssemblyResult]:
    """`config_labels` has, by epoch, the labels that the file's names replaced. No name is one of `taken`."""
    if not (segments := with_same_trains(segments)):
        return []
    (spikes, labels), header = joined_spikes(segments), segments[0].epoch.header
    try:
        # Joining can round two spikes that all but met into one.
        found = assemblies(map(np.unique, spikes.recording.split()), 0.0, spikes.recording.end_s)
    except ValueError as error:
        raise UserError(f"--assemblies: {error}") from None
    entries = _entries(header, config_labels.get(header.epoch, header.train_labels))
    names = (name for n in count(1) if (name := f"assembly_{n}") not in taken)
    return [
        AssemblyResult(
            name=next(names),
            members=[labels[train] for train in own.members],
            subset=[entry for train in own.members for entry in entries[train]],
            width_s=own.width_s,
            strength=own.strength,
            is_population=own.is_population,
        )
        for own in found
    ]


def _entries(header: EpochHeader, labels: Sequence[str]) -> list[list[int | str]]:
    """For each train, its channels or its name, whichever is usual for its kind and selects it alone."""
    n_named, n_on_channel = Counter(labels), Counter(chain(*header.train_channels))
    are_channels = header.n_channels and not isinstance(header.sorter_start_sample, int)
    entries: list[list[int | str]] = []
    for label, channels in zip(labels, header.train_channels, strict=True):
        own = [channel for channel in channels if n_on_channel[channel] == 1]
        has_name = n_named[label] == 1 and label == label.strip()
        entries.append([*own] if own and (are_channels or not has_name) else [UNIT + label])
    return entries
