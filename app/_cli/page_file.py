"""A file, or a run that is computed again, as the page shows it: what an engine would have published."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO

from msgspec.structs import replace

from synchroscope._cli.analyze import AnalysisPlan, with_decisions
from synchroscope._cli.result_text import settings
from synchroscope._cli.terminal import progress, say
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.stream._analysis.analyze import Hooks, carry_out
from synchroscope.stream._analysis.message_file import MessageFile
from synchroscope.stream._analysis.notes import flags_for, is_on_defaults
from synchroscope.stream._analysis.passes import AnalysisInput
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.wells import SeveralWells, one_input
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import EpochHeader, NoticeHeader, SpikesHeader, WellFacts
from synchroscope.stream.files import FileOptions, SpikeFile
from synchroscope.stream.recording._folder import is_recording
from synchroscope.stream.recording._reader import no_data


def analyzed(path: str, plan: AnalysisPlan, file: IO[bytes]) -> Iterator[Message]:
    """The page judges chance by itself, so no surrogates are made here."""
    stored, request = MessageFile(file), replace(plan.request, n_surrogates=0)
    with ExitStack() as closing, progress() as report:
        if is_recording(path):
            data = _opened_run(path, plan.config, request, plan.options, closing)
        else:
            config = plan.config or load_config()
            if not config.names("measures.order"):
                request = replace(request, order=True)
            data = _opened(path, config, request, plan.options, closing)
        data.config = _with_chance_for_rules_only(data.config)
        if data.is_plate:
            read, notes, warnings = data.description, _run_plate(data, stored, report), []
            messages = stored.messages()
        else:
            result = carry_out(request, data, data.given, plan.options, Hooks(stored.add, report))
            read, notes, warnings = result.read, result.notes, result.warnings
            messages = with_decisions(stored, result.decisions)
    say(_limits(data, plan.config is not None))
    say(f"read {read}")
    for note in notes:
        if data.recording or not is_on_defaults(note):  # For a file, a config does not change the limits.
            say(f"{'WARNING' if note in warnings else 'note'}: {note}")
    return messages


def _with_chance_for_rules_only(config: Config) -> Config:
    """The delayed copy then serves only a rule's margin, or the warning of its rate by chance."""
    is_needed = any(rule.margin_from == "chance" or rule.max_chance_per_minute for rule in config.trigger)
    return config if is_needed else replace(config, chance=replace(config.chance, enabled=False))


def _limits(data: AnalysisInput, has_config: bool) -> str:
    """What the measures went by, and how `analyze` gives the same numbers."""
    used = data.config.measures
    options = settings(MeasureOptions(**used.options))
    if data.recording or has_config:
        return f"{options}; `synchroscope analyze` gives the same numbers with the same flags"
    flags = flags_for(used, used.options) + " --by well" * data.is_plate
    others = ", and your other flags" * bool(
        data.request.has_edges or data.request.between or data.options != FileOptions()
    )
    return f"{options}; for the same numbers, give `synchroscope analyze` {flags}{others}"


def _opened_run(
    path: str, config: Config | None, request: Request, options: FileOptions, closing: ExitStack
) -> AnalysisInput:
    try:
        return one_input(path, config, request, options, closing)
    except SeveralWells:
        raise UserError(
            f"{path} is the run of a plate, which is computed again one well at a time; "
            "add --select well=NAME, or give no flags to see the plate as it was recorded"
        ) from None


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
    else:
        if len(data.chosen_wells) > 1:
            raise UserError("the page shows the whole [plate] or one well of it; select one well, or none")
        if data.chosen_wells:
            return one_input(path, config, request, options, closing)
    if data.is_plate and (request.between or request.mrts_s == "auto"):
        flag = "--between" if request.between else "--mrts auto"
        raise UserError(f"{data.name} is a plate, and {flag} is for one well of it; add --select well=NAME")
    return data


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
