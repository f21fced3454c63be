"""The report on a recorded run. Its decisions are the recorded ones; no rule is run again."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.stream._analysis.averages import whole_segments
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.notes import config_of
from synchroscope.stream._analysis.record import messages_with_blanking, recorded
from synchroscope.stream._analysis.report.effects import Effect, effects_of
from synchroscope.stream._analysis.report.figures import draw_pair_matrices, draw_responses
from synchroscope.stream._analysis.report.methods import methods_text
from synchroscope.stream._analysis.report.overview import Overview
from synchroscope.stream._analysis.report.style import figure
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream._config.load import Config
from synchroscope.stream._core.csv import write_csv
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import Message
from synchroscope.stream.recording import Recording


def write_report(
    recording: Recording, folder: Path, window_s: float, report: Callable[[float], None]
) -> tuple[list[Effect], list[str]]:
    """Returns the effects, and what a reader of them must know. `report` hears what share is done."""
    config = config_of(recording)
    with tempfile.TemporaryFile() as file:
        log = _gather(recording, file)
        if not any(epoch.end_s > epoch.start_s for epoch in log.epochs):
            raise UserError(f"{recording.path} has nothing to report: the run received no data")
        if strangers := {own["name"] for own in log.decisions} - {rule.name for rule in config.trigger}:
            raise UserError(
                f"the config of {recording.path} lacks the rule {min(strangers)!r}; restore it from a copy"
            )
        report(0.1)
        trials = Trials(log, recording, config, window_s)
        effects = list(effects_of(trials))
        folder.mkdir(exist_ok=True)
        trials.write(folder / "trials.csv")
        write_csv(folder / "effects.csv", Effect._fields, effects)
        (folder / "methods.txt").write_text(methods_text(recording, config, log, trials, effects), "utf-8")
        report(0.4)
        _draw(folder, recording, config, log, trials, list(dict.fromkeys(own.rule for own in effects)))
    return effects, list(trials.caveats())


def _gather(recording: Recording, file: IO[bytes]) -> PassLog:
    """A run that was cut short lacks its last `closed`, so each epoch is closed where the recording says."""
    log, ends_s = PassLog(file), {epoch["epoch"]: epoch["end_s"] for epoch in recording.epochs}
    is_open = False

    def close() -> None:
        nonlocal is_open
        if is_open:
            log.add(Message("closed", {"end_s": ends_s[log.epochs[-1].header["epoch"]]}))
        is_open = False

    for message in messages_with_blanking(recording, ("epoch", "spikes", "decision", "closed")):
        if message.topic in ("epoch", "closed"):
            close()
            is_open = message.topic == "epoch"
        if message.topic != "closed":
            log.add(message)
    close()
    return log


def _draw(
    folder: Path, recording: Recording, config: Config, log: PassLog, trials: Trials, rules: list[str]
) -> None:
    def paths(stem: str) -> list[Path]:
        return [folder / f"{stem}.pdf", folder / f"{stem}.svg"]

    blocks = recorded(recording, "block")
    with figure(paths("run"), 5.4) as drawn:
        overview = Overview(drawn, log.epochs, with_decisions=bool(trials.decisions or blocks))
        overview.draw_spikes()
        overview.draw_measures(config.measures)
        overview.draw_live_chance(message.header for message in recording.messages(["chance"]))
        overview.draw_legend()
        if trials.decisions or blocks:
            overview.draw_decisions(trials.decisions, trials.groups, blocks)
    if rules:
        with figure(paths("responses"), 3.2 * len(rules)) as drawn:
            for part, rule in zip(drawn.subfigures(len(rules), squeeze=False)[:, 0], rules, strict=True):
                draw_responses(part, trials, rule)
    if segments := whole_segments(log.epochs, config.measures):
        with figure(paths("pairs"), 2.4) as drawn:
            draw_pair_matrices(drawn, segments, MeasureOptions(**config.measures.options))
