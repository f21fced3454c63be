"""The spikes of a recorded plate, to be played. Read as a file, one well's blanking would cut them all."""

import os

import numpy as np
from msgspec.structs import replace

from synchroscope._intervals import complement
from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.items import FLAGS, Artifact
from synchroscope.stream._wire.messages import GapHeader
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile
from synchroscope.stream.files._open import open_plate
from synchroscope.stream.files._options import choose_epoch
from synchroscope.stream.files._spike_file import InPlate
from synchroscope.stream.recording import Recording, open_recording
from synchroscope.stream.recording._folder import is_recording
from synchroscope.stream.recording._reader import RecordedEpoch, epochs_of, spans_of, trains_of, well_spans_of


def open_played(
    path: str | os.PathLike[str], options: FileOptions | None
) -> tuple[VoltageFile | SpikeFile, list[Artifact]]:
    """Any file, with its wells kept apart. Of a plate's run, also each well's flagged stretches, in order."""
    options = options or FileOptions()
    run = open_recording(path) if is_recording(path) else None
    is_whole = replace(options, epoch=None, stream=None) == FileOptions()
    if not (run and run.wells and is_whole) or (options.stream or _first_stream(run)) != "spikes":
        return open_plate(path, options), []
    epochs = epochs_of(run)
    epoch = epochs[choose_epoch([str(own.epoch) for own in epochs], options.epoch)]
    flagged = [
        Artifact(gap.start_s, gap.end_s, gap.cause, well=gap.well)
        for gap in map(GapHeader.of, run.messages(["gap"]))
        if gap.epoch == epoch.epoch and gap.well and gap.cause in FLAGS
    ]
    return _spikes_of(run, epoch), sorted(flagged, key=lambda own: own.start_s)


def _first_stream(run: Recording) -> str:
    return "voltage" if "voltage" in run.topics else "spikes"


def _spikes_of(run: Recording, epoch: RecordedEpoch) -> SpikeFile:
    """On the wire a train is the channel of its number, so silent trains stand in for those left out."""
    trains = next(trains for own, trains in trains_of(run) if own.epoch == epoch.epoch)
    numbers, labels = np.arange(len(trains), dtype=np.int32), epoch.labels
    channels, notes = epoch.train_channels, list(run.notes)
    if len({own[0] for own in channels}) == sum(map(len, channels)):
        numbers = np.array([own[0] for own in channels], np.int32)
        channels = [[own] for own in range(max(numbers.max() + 1, epoch.n_channels or 0))]
        named = dict(zip(numbers.tolist(), labels, strict=True))
        labels = [named.get(own, str(own)) for (own,) in channels]
    wells = [own.well for own in well_spans_of(run, epoch)]
    if changed := [well for well in epoch.wells if wells.count(well) > 1]:
        notes.append(f"trains of {listed(changed)} were excluded for a while, and are silent there")
    times_s = np.concatenate(trains)
    order = np.argsort(times_s, kind="stable")
    train = np.repeat(numbers, [len(own) for own in trains])[order]
    unobserved_s = tuple(map(tuple, complement(spans_of(run, epoch), epoch.start_s, epoch.end_s).tolist()))
    edges_s, origin = (epoch.start_s, epoch.end_s), f"epoch {epoch.epoch} of a recorded plate"
    file = SpikeFile(times_s[order], train, labels, *edges_s, notes, channels, None, unobserved_s, origin)
    return replace(file, plate=InPlate(file.trains, labels, list(range(len(labels))), run.wells, file.extent))
