"""The methods and settings of a run, as a text to start a paper's section from."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from msgspec import UNSET, to_builtins
from msgspec.structs import asdict

from synchroscope import __version__
from synchroscope._intervals import length_s
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.record import UNKNOWN_KIND, messages_with_blanking, recorded
from synchroscope.stream._analysis.report.caveats import counts
from synchroscope.stream._analysis.report.effects import Effect
from synchroscope.stream._analysis.report.holding import BIN_S, Hold
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream._config import Config
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import BlockHeader, ControlHeader
from synchroscope.stream._wire.stimuli import FATES, STIMULATED
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._folder import UNRECORDED
from synchroscope.stream.recording._reader import epochs_of

_FRACTION = re.compile(r"\.\d+")
_LOST = "settings that the record has lost"
_RULE_KEYS = (
    "subset",
    "lockout_s",
    "blank_s",
    "stimulus_delay_s",
    "max_per_minute",
    "max_total",
    "max_lag_s",
    "wells",
    "levels",
)


class Course:
    """What became of the decisions: of one preparation, or of all wells."""

    def __init__(self) -> None:
        self.fates: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.deliveries: Counter[str] = Counter()
        self.has_trials = False

    def add(self, trials: Trials) -> Self:
        for own, fate in zip(trials.decisions, trials.fates, strict=True):
            self.fates[own.name][fate] += 1
            self.deliveries.update(
                f"{report.result} at {report.output}" for report in trials.deliveries.of(own)
            )
        self.has_trials |= any(trials.of_rule[name] for name in trials.groups)
        return self


def methods_text(
    recording: Recording,
    config: Config,
    log: PassLog,
    trials: Trials,
    effects: list[Effect],
    holds: list[Hold],
    caveats: list[str],
) -> str:
    results = {
        "Change from before to after, with 95 % confidence intervals": map(_effect, effects),
        f"Clamps, in bins of {BIN_S:g} s": map(_hold, holds),
    }
    course = Course().add(trials)
    return _text(recording, config, _of_a_run(recording, log), course, trials.window_s, caveats, results)


def plate_methods_text(
    recording: Recording, config: Config, course: Course, window_s: float, caveats: list[str]
) -> str:
    return _text(recording, config, _of_a_plate(recording, config), course, window_s, caveats, {})


def _text(
    recording: Recording,
    config: Config,
    data: Iterable[str],
    course: Course,
    window_s: float,
    caveats: list[str],
    results: Mapping[str, Iterable[str]],
) -> str:
    has_chance = "chance" in recording.topics and bool(recording.config_toml) and not recording.wells
    sections = {
        "Recording": _recording(recording, config, data),
        "Measures": _measures(config, has_chance),
        "Closed loop": _closed_loop(recording, config, course),
        "Changes during the run": map(_change, recorded(recording, ControlHeader)),
        "Trials": _trials(config, window_s, caveats) if course.has_trials else (),
        **results,
        "Notes": () if course.has_trials else caveats,
    }
    texts = {title: list(lines) for title, lines in sections.items()}
    return "\n".join(
        "\n".join([title, "-" * len(title), *lines, ""]) for title, lines in texts.items() if lines
    )


def _effect(effect: Effect) -> str:
    heading = f"{effect.rule}, {effect.title}, {effect.group} (n = {effect.n})"
    if effect.too_few_spikes:
        return f"{heading}: too few spikes."
    if math.isnan(effect.p):
        return f"{heading}: too few trials, or no scatter among them."
    return f"{heading}: {effect.change:+.3g} ({effect.low:+.3g} to {effect.high:+.3g}), p = {effect.p:.2g}."


def _hold(hold: Hold) -> str:
    return (
        f"{hold.rule}, {hold.title}, {hold.state} ({hold.n_bins} bins): a mean of {hold.mean:.3g} for a "
        f"target of {hold.target:g}, a root mean square error of {hold.error}, and {hold.stimuli_hz:.3g} "
        "stimuli a second."
    )


def _keys(settings: Mapping[str, Any]) -> str:
    """Those that are set, as a config has them. A 0 or a false counts, as the default may differ."""
    unset: tuple[object, ...] = None, (), [], {}
    return ", ".join(f"{key} = {_value(value)}" for key, value in settings.items() if value not in unset)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{_keys(value)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _of_a_run(recording: Recording, log: PassLog) -> Iterator[str]:
    coverage = log.coverage()
    yield (
        f"{f'Its well {recording.well_name}' if recording.well_name else 'It'} holds "
        f"{coverage.n_spikes:,} spikes of up to {coverage.n_trains} trains, over {coverage.duration_s:.1f} s."
    )
    if unobserved_s := sum(length_s(epoch.blanked_s) for epoch in log.epochs):
        yield f"{unobserved_s:.3g} s were blanked or not recorded. That time is left out of every average."


def _of_a_plate(recording: Recording, config: Config) -> Iterator[str]:
    epochs = epochs_of(recording)
    yield (
        f"It holds {len(recording.wells)} wells with up to {max(own.n_trains for own in epochs)} trains, "
        f"over {sum(own.end_s - own.start_s for own in epochs):.1f} s."
    )
    yield (
        "Each well was measured and judged alone, and no pair of trains across wells was compared. Time that "
        "was blanked or not recorded in a well is left out of its averages."
    )
    if layout := config.plate and _keys(asdict(config.plate)):
        yield f"Plate: {layout}."


def _recording(recording: Recording, config: Config, data: Iterable[str]) -> Iterator[str]:
    """`data` begins with what the run holds."""
    (holds, *more), epochs = data, epochs_of(recording)
    first = epochs[0]
    yield (
        f"The run began at {_FRACTION.sub('', recording.started or 'an unknown time')} under Synchroscope "
        f"{recording.product_version}, and this report is by version {__version__}. {holds}"
    )
    if session := _keys(asdict(config.session)):
        yield f"Session: {session}."
    if first.n_channels:
        yield f"{first.n_channels} channels were sampled at {first.sample_rate_hz:g} Hz."
        detector = _keys(config.detector) if recording.config_toml else _LOST
        yield f"Spikes were detected online, with {detector}."
        if config.sorter:
            yield f"They were sorted online, with {_keys(config.sorter)}."
    elif first.cause != UNRECORDED:
        yield "The source sent spike times, so no detector of Synchroscope's was used."
    if len(epochs) > 1:
        causes = Counter(epoch.cause for epoch in epochs)
        yield f"It has {len(epochs)} epochs, each measured apart. Their causes: {counts(causes)}."
    if gaps := Counter(own.header["cause"] for own in messages_with_blanking(recording, ())):
        yield f"Gaps, by their cause: {counts(gaps)}."
    yield from more
    yield from (f"The record is incomplete: {note}." for note in recording.notes)


def _measures(config: Config, has_chance: bool) -> Iterator[str]:
    settings = config.measures
    yield (
        "Synchrony was measured by the ISI-distance, the SPIKE-distance and SPIKE-Synchronization (Mulansky, "
        "Bozanic, Sburlea and Kreuz 2015). The distances fall with synchrony, and "
        "SPIKE-Synchronization rises."
    )
    if settings.max_silence_s < math.inf:
        yield (
            "A train was left out of the distances during its intervals of over "
            f"{settings.max_silence_s:g} s."
        )
    if settings.max_tau_s < math.inf:
        yield f"Spikes that were {settings.max_tau_s:g} s or more apart never counted as coincident."
    if settings.mrts_s:
        yield f"The measures were adaptive, with a minimum relevant time scale of {settings.mrts_s:g} s."
    if settings.rate_independent:
        yield "The SPIKE-distance was the rate-independent one."
    if sets := _keys({"exclude": settings.exclude, "subsets": settings.subsets, "between": settings.between}):
        yield f"Sets of channels and units: {sets}."
    if has_chance:
        yield (
            "Chance in the figure is a copy of the trains, each delayed by its own lag of up to "
            f"{config.chance.timescale_s:g} s."
        )


def _closed_loop(recording: Recording, config: Config, course: Course) -> Iterator[str]:
    for rule in config.trigger:
        keys = _LOST if rule.kind == UNKNOWN_KIND else _rule_keys(rule)
        fates = course.fates[rule.name]
        yield (
            f"The {rule.kind_name} rule {rule.name!r} began with {keys}. Its decisions: "
            f"{counts(fates) or 'none'}."
        )
        if rule.only_while:
            yield (
                f"It could stimulate only while {_value(to_builtins(rule.only_while))}, and "
                f"{fates['gated']:,} of its {fates.total():,} decisions were gated."
            )
        if rule.treatments:
            yield (
                f"Each event drew one of the treatments {_value(to_builtins(rule.treatments))}, in "
                f"balanced random order with seed = {rule.seed or 0}."
            )
    if config.trigger and recording.config_toml:
        yield f"Safety: {_keys(asdict(config.safety))}."
    if config.blanking.after_ttl_s:
        yield f"Blanking: {_keys(asdict(config.blanking))}."
    changes = recorded(recording, BlockHeader)
    if blocks := [own for own in changes if own.name is not None]:
        order = ", ".join(f"{own.name} ({own.mode}, {own.duration_s:g} s)" for own in blocks)
        yield f"Blocks, in the order in which they ran: {order}. Schedule: {_keys(asdict(config.schedule))}."
        if changes[-1].name is not None:
            yield "The run ended within the last of these blocks, before the schedule did."
    if course.deliveries:
        yield f"Deliveries: {counts(course.deliveries)}."
        yield f"A trial counts as stimulated if its trigger {FATES[STIMULATED]}."


def _rule_keys(rule: RuleSettings) -> str:
    level = {rule.level_key: rule.level} if rule.level_key else {}
    text = _keys({**level, **rule.stated_keys(), **{key: getattr(rule, key) for key in _RULE_KEYS}})
    if rule.sham_share:
        shams = _keys({"sham_share": rule.sham_share, "sham_balance": rule.sham_balance})
        text += f", {shams}, seed = {rule.seed or 0}"
    return text


def _change(change: ControlHeader) -> str:
    when = "Before any data" if change.time_s is None else f"At {change.time_s:.3f} s of epoch {change.epoch}"
    selection = f"[{change.selection}]" if change.selection else None
    details = [
        str(own) for own in (change.name, change.value, selection, change.text) if own not in (None, UNSET)
    ]
    well = f" in well {change.well}" * bool(change.well)
    cause = "" if change.cause == "operator" else f", by the engine ({change.cause})"
    return f"{when}: {' '.join([change.command, *details])}{well}{cause}."


def _trials(config: Config, window_s: float, caveats: list[str]) -> Iterator[str]:
    yield (
        f"Each decision is a trial, measured on its rule's trains. Before is the {window_s:g} s up to "
        f"the event that met the rule, and after is the {window_s:g} s from the decision on."
    )
    for rule in config.trigger:
        if rule.guard_s:
            event = "volley" if rule.watched.max_tau_s else "event"
            yield (
                f"For {rule.name!r}, both leave out the {event} itself: {1000 * rule.guard_s:g} ms "
                "on either side."
            )
        if rule.treatments:
            yield (
                f"For {rule.name!r}, the groups are its treatments. After begins when the event drew its "
                "treatment, however long the stimulus then waited. Each pair of groups is compared by "
                "Welch's test, and the same stretches are left out of all groups. Those tests include the "
                "trials whose stimulus was withheld while it waited."
            )
    yield (
        "Blanking, artifacts and shared noise are left out of the windows. What a stimulated trial lost "
        "after its decision is also left out of a control trial, and the other way round."
    )
    yield from caveats
    yield (
        "Intervals and p-values are Student's, and Welch's between stimulated and sham trials. They take "
        "trials as independent, and are not corrected for the number of measures. A rule picks unusual "
        "moments, so a measure can change after shams too: the effect of the stimulus is the difference "
        "between the two groups."
    )
