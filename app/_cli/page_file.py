"""A file as the page shows it: what an engine would have published for it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from msgspec.structs import replace

from synchroscope._cli.terminal import progress, say
from synchroscope.stream._analysis.analyze import Hooks, carry_out
from synchroscope.stream._analysis.message_file import MessageFile
from synchroscope.stream._analysis.passes import AnalysisInput
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.wells import one_input
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import EpochHeader, NoticeHeader, SpikesHeader, WellFacts
from synchroscope.stream.files import FileOptions, SpikeFile
from synchroscope.stream.recording._reader import no_data


def analyzed(
    path: str,
    config: Path | None,
    file_options: dict[str, Any],
    edges_s: tuple[float | None, float | None],
    file: IO[bytes],
) -> Iterator[Message]:
    """By default with the live limits, and with SPIKE-Order."""
    stored, options, request = (
        MessageFile(file),
        FileOptions(**file_options),
        Request(*edges_s, n_surrogates=0),
    )
    with ExitStack() as closing, progress() as report:
        settings = load_config(config or {"measures": {"order": True}})
        data = _opened(path, settings, request, options, closing)
        if data.is_plate:
            read, notes = data.description, [f"note: {note}" for note in _run_plate(data, stored, report)]
        else:
            result = carry_out(request, data, settings, options, Hooks(stored.add, report))
            read = result.read
            notes = [f"{'WARNING' if note in result.warnings else 'note'}: {note}" for note in result.notes]
    for line in (f"read {read}", *notes):
        say(line)
    return stored.messages()


def _opened(
    path: str, config: Config, request: Request, options: FileOptions, closing: ExitStack
) -> AnalysisInput:
    """A file whose wells cannot be pooled is read as a plate."""
    try:
        data = AnalysisInput(path, config, request, options, closing)
    except UserError:
        if config.plate or config.measures.subsets:
            raise
        data = AnalysisInput(path, replace(config, plate=PlateSettings()), request, options, closing)
        if not (wells := _wells_of(data)):
            raise
        data.config = replace(data.config, plate=PlateSettings(wells))
        return data
    if len(data.chosen_wells) > 1:
        raise UserError("the page shows the whole [plate] or one well of it; select one well, or none")
    return one_input(path, config, request, options, closing) if data.chosen_wells else data


def _wells_of(data: AnalysisInput) -> dict[str, tuple[int | str, ...]]:
    """The trains of each chosen well that has any. None has if a chosen well is not in the file."""
    file = data.source
    if not (isinstance(file, SpikeFile) and file.plate and set(data.chosen_wells) <= set(file.plate.wells)):
        return {}
    longest_first = sorted(file.plate.wells, key=len, reverse=True)
    wells: dict[str, list[str]] = {name: [] for name in file.plate.wells}
    for label in file.labels:
        if name := next((own for own in longest_first if label.startswith(own)), None):
            wells[name].append(UNIT + label)
    return {name: tuple(wells[name]) for name in data.chosen_wells or wells if wells[name]}


def _run_plate(data: AnalysisInput, stored: MessageFile, report: Callable[[float], None]) -> list[str]:
    """Returns the notes. A list of spikes has no train of a silent well, so those wells join the epochs."""
    file, notes, done_s = data.source, [], 0.0
    is_the_files = not (data.given and data.given.plate and data.given.plate.names)
    plate = file.plate if isinstance(file, SpikeFile) and is_the_files else None

    def emit(message: Message) -> None:
        nonlocal done_s
        if message.topic == "epoch" and plate:
            epoch = EpochHeader.of(message)
            silent = dict.fromkeys(data.chosen_wells or plate.wells, WellFacts([], 0, epoch.start_s))
            message = replace(epoch, wells={**epoch.wells, **silent} | epoch.wells).message()
        elif message.topic == "notice":
            notes.append(NoticeHeader.of(message).text)
        elif message.topic == "spikes":
            done_s += (spikes := SpikesHeader.of(message)).until_s - spikes.from_s
            report(min(1.0, done_s / (data.duration_s or 1.0)))
        stored.add(message)

    data.run(emit, with_every_topic=True)
    if not done_s:
        raise UserError(f"{data.name} {no_data(notes)}")
    return notes
