"""What a recorded run says happened, as against what computing it again gives."""

import math
import tomllib
from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from synchroscope.stream._analysis.result import DecisionsResult, H, HeaderList
from synchroscope.stream._config import Config, parse_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._loop.exclusion import check_exclusions
from synchroscope.stream._rules.kinds import rule_of
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    UNMEASURED,
    DecisionHeader,
    DeliveryHeader,
    EventsHeader,
    GapHeader,
    VolleyHeader,
)
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._deliveries import deliveries_of
from synchroscope.stream.recording._reader import epochs_of, give_up_config

UNKNOWN_KIND = "unknown"
_STAND_IN = {"kind": UNKNOWN_KIND, "above": 1.0}  # It is never run, but a rule must have a level.
_REFUSED_LIVE = ("stale", "locked_out", "tripped")  # The gate before the outputs goes by the wall clock.
_BLANK_DELAY_S = 0.0005  # In the first release a decision's blanking opened this much later.
_DETAIL = "worked out from the run's config"


def config_of(recording: Recording) -> Config:
    """A damaged config can lack rules that the run had. Each gets a stand-in, which decides nothing."""
    try:
        config = parse_config(recording.config_toml, f"the config of {recording.path}", for_replay=True)
    except UserError as error:
        give_up_config(recording, error)
        config = parse_config("", "no config", for_replay=True)
    config = in_its_well(config, recording)
    names = [message.header.get("name") for message in recording.messages(["decision", "control"])]
    if not recording.config_toml and (epochs := epochs_of(recording)):
        options = {key: getattr(epochs[0], key) for key in config.measures.options}
        options = {key: math.inf if value is None else value for key, value in options.items()}
        config = replace(config, measures=replace(config.measures, **options))
        names = names if any(names) else [UNKNOWN_KIND] * bool(names)  # Arming them all needs one.
    known = {None, *(rule.name for rule in config.trigger)}
    lost = [_STAND_IN | {"name": name} for name in dict.fromkeys(names) if name not in known]
    return replace(config, trigger=(*config.trigger, *(rule_of(own, for_replay=True) for own in lost)))


def in_its_well(config: Config, recording: Recording | None) -> Config:
    """A plate's config, as it applies to the recording of one well."""
    well = recording.well_name if recording else None
    return config.in_well(well) if config.plate and well else config


def check_recorded_names(config: Config, recording: Recording) -> None:
    """Refuse a config that excludes a unit which the run neither holds nor left out itself."""
    if config.measures.excluded.units:
        labels = {label for epoch in epochs_of(recording) for label in epoch.train_labels}
        check_exclusions(config.measures.without_units(config_of(recording).measures.excluded.units), labels)


def recorded(recording: Recording, kind: type[H]) -> list[H]:
    return [kind.of(message) for message in recording.messages([kind.topic])]


def describe_decisions(
    recomputed: HeaderList[DecisionHeader],
    recording: Recording | None,
    only_epoch: int | None,
    is_as_run: bool,
) -> DecisionsResult:
    """The recorded ones are shown, unless there are none or the run was asked to go another way."""
    if recording is None:
        return DecisionsResult(recomputed, "recomputed", None, recomputed, None, None, None)
    made, deliveries = HeaderList(DecisionHeader), HeaderList(DeliveryHeader)
    for message in recording.messages(["decision"]):
        if only_epoch in (None, DecisionHeader.of(message).epoch):
            made.add(message)
    triggers = {own.trigger_seq for own in made}
    for message in recording.messages(["delivery"]):  # One can come in the epoch after its trigger's.
        if DeliveryHeader.of(message).trigger_seq in triggers:
            deliveries.add(message)
    delivered = deliveries_of(recording)
    of_the_run = deliveries, sorted(delivered.outputs), list(map(delivered.fate, made))
    if is_as_run:
        return DecisionsResult(made, "recorded", made, recomputed, *of_the_run)
    return DecisionsResult(recomputed, "recomputed", made, recomputed, *of_the_run)


def key_of(decision: DecisionHeader | VolleyHeader) -> tuple[int, str, float]:
    return decision.epoch, decision.name, decision.decided_s


def n_unlike(made: list[DecisionHeader], recomputed: list[DecisionHeader]) -> int:
    """How many moments were decided otherwise. What only a live run can refuse does not count."""
    then, now = ({key_of(own): own.outcome for own in side} for side in (made, recomputed))
    return sum(
        then.get(key) != now.get(key)
        and not (then.get(key) in _REFUSED_LIVE and now.get(key) in ("fired", "sham"))
        for key in then | now
    )


def messages_with_blanking(recording: Recording, topics: Iterable[str]) -> Iterator[Message]:
    """Those topics and the gaps in the data, in order. Each blanked stretch has a gap, right after its cause.

    The first release did not record its blanking. A gap in the published profiles alone is passed over,
    since all here is computed from the spikes.
    """
    wanted = {*topics, "gap"}
    after_ttl_s, lines, after_decision_s = _unrecorded_blanking(recording)
    causes = {"events"} if after_ttl_s else set()
    if any(after_decision_s.values()):
        causes.add("decision")
    for message in recording.messages(wanted | causes):
        if message.topic == "gap" and GapHeader.of(message).cause == UNMEASURED:
            continue
        if message.topic in wanted:
            yield message
        if message.topic == "events" and after_ttl_s and message.table is not None:
            for time_s, line, state in message.table[["time_s", "line", "state"]].tolist():
                if state > 0 and (lines is None or line in lines):
                    yield _blanked(EventsHeader.of(message).epoch, time_s, after_ttl_s)
        elif message.topic == "decision":
            made = DecisionHeader.of(message)
            if made.outcome in ("fired", "sham", "stale") and (length_s := after_decision_s.get(made.name)):
                yield _blanked(made.epoch, made.decided_s + _BLANK_DELAY_S, length_s)


def blanking_of(recording: Recording) -> Iterator[GapHeader]:
    return (gap for gap in map(GapHeader.of, messages_with_blanking(recording, ())) if gap.cause == "blanked")


def _blanked(epoch: int, start_s: float, length_s: float) -> Message:
    return GapHeader(start_s, start_s + length_s, "blanked", _DETAIL, epoch=epoch).message()


def _unrecorded_blanking(recording: Recording) -> tuple[float, list[int] | None, dict[str, float]]:
    """How long after a TTL edge, on which lines, and how long after each rule's decisions."""
    tables: dict[str, Any] = {}
    if not any(GapHeader.of(gap).cause == "blanked" for gap in recording.messages(["gap"])):
        tables = tomllib.loads(recording.config_toml)
    if "plate" in tables:  # The first release had none, and a well need not have been blanked.
        tables = {}
    blanking = tables.get("blanking", {})
    after_decision_s = {rule.get("name"): rule.get("blank_s", 0.0) for rule in tables.get("trigger", ())}
    return blanking.get("after_ttl_s", 0.0), blanking.get("ttl_lines"), after_decision_s
