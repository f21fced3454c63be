"""The report on a recorded run. Its decisions are the recorded ones; no rule is run again."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, NamedTuple

from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.record import config_of, messages_with_blanking
from synchroscope.stream._analysis.report.caveats import caveats_of
from synchroscope.stream._analysis.report.effects import Effect, caveats_of_effects, effects_of
from synchroscope.stream._analysis.report.figures import save_run_figures
from synchroscope.stream._analysis.report.holding import (
    Bin,
    Hold,
    bins_of,
    caveats_of_bins,
    caveats_of_clamps,
    holds_of,
)
from synchroscope.stream._analysis.report.methods import methods_text
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.text import write_csv
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._reader import epochs_of, no_data


class Findings(NamedTuple):
    effects: list[Effect]
    holds: list[Hold]
    caveats: list[str]
    """What a reader of them must know."""
    onset: str
    """What the windows lie around, in words."""


class Study(NamedTuple):
    """What follows from the trials of one preparation."""

    effects: list[Effect]
    bins: list[Bin]
    holds: list[Hold]
    caveats: list[str]


def write_report(
    recording: Recording, folder: Path, window_s: float, report: Callable[[float], None]
) -> Findings:
    """`report` hears what share is done."""
    config = config_of(recording)
    with tempfile.TemporaryFile() as file:
        log = gathered(recording, file)
        if not (log.decisions or any(epoch.end_s > epoch.start_s for epoch in log.epochs)):
            raise UserError(f"{recording.path} has nothing to report: it {no_data(recording.notes)}")
        report(0.1)
        trials, (effects, bins, holds, caveats) = study_of(recording, config, log, window_s)
        folder.mkdir(exist_ok=True)
        trials.write(folder / "trials.csv")
        write_csv(folder / "effects.csv", Effect._fields, effects)
        if bins:
            write_csv(folder / "clamp.csv", Bin._fields, bins)
        methods = methods_text(recording, config, log, trials, effects, holds, caveats)
        (folder / "methods.txt").write_text(methods, "utf-8")
        report(0.4)
        save_run_figures(folder, recording, config, log, trials, bins)
    return Findings(effects, holds, caveats, onset_of(config, effects))


def study_of(recording: Recording, config: Config, log: PassLog, window_s: float) -> tuple[Trials, Study]:
    trials = Trials(log, recording, config, window_s)
    bins = list(bins_of(trials, log, recording, config))
    holds = list(holds_of(bins))
    effects = list(effects_of(trials))
    caveats = [*caveats_of_effects(effects), *caveats_of(trials)]
    caveats += [*caveats_of_clamps(trials, holds), *caveats_of_bins(bins)]
    return trials, Study(effects, bins, holds, caveats)


def onset_of(config: Config, effects: Iterable[Effect]) -> str:
    treated = {rule.name for rule in config.trigger if rule.treatments}
    return "an event" if any(own.rule in treated for own in effects) else "a decision"


def gathered(recording: Recording, file: IO[bytes]) -> PassLog:
    """A run that was cut short lacks its last `closed`, so each epoch is closed where the recording says."""
    log, ends_s = PassLog(file), {own.epoch: own.end_s for own in epochs_of(recording)}
    is_open = False

    def close() -> None:
        nonlocal is_open
        if is_open:
            log.close_epoch(ends_s[log.epochs[-1].number])
        is_open = False

    for message in messages_with_blanking(recording, ("epoch", "spikes", "decision", "closed")):
        if message.topic in ("epoch", "closed"):
            close()
            is_open = message.topic == "epoch"
        if message.topic != "closed":
            log.add(message)
    close()
    return log
