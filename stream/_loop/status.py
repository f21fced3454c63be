"""What the status says of the epoch, the rules and the wells."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from msgspec import UNSET
from msgspec.structs import asdict, replace

from synchroscope.measures._chance.enough import have_enough_spikes
from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import listed
from synchroscope.stream._loop.epoch import facts_before_data
from synchroscope.stream._loop.plate import Plate
from synchroscope.stream._loop.well import REASONS_TO_DISARM
from synchroscope.stream._observers.profiles import switched_on
from synchroscope.stream._rules.rule import Rule
from synchroscope.stream._wire.messages import UNMEASURED, LoopStatus, RuleInWell, RuleStatus, WellState
from synchroscope.stream._wire.news import ChanceRatesHeader, ValuesHeader

_NO_LOST_DATA = ("artifact", "blanked", "shared_noise", "late_start", "break", UNMEASURED)

_Numbers = Mapping[str, float | None]


def status_of(plate: Plate, config: Config) -> LoopStatus:
    outbox, wells = plate.outbox, plate.wells.values()
    facts = plate.latest.header if plate.latest else facts_before_data(config.measures)
    time_s, sample = outbox.position()
    schedule, block = plate.schedule.status(plate.clock.elapsed_s())
    names = (own.name for own in switched_on(config.measures) if own.has_frontier and plate.latest)
    measured, copied = (outbox.for_status.get(kind.topic) for kind in (ValuesHeader, ChanceRatesHeader))
    values = ValuesHeader.of(measured) if measured else ValuesHeader(dict.fromkeys(names, math.nan), 0.0)
    rates = ChanceRatesHeader.of(copied) if copied else ChanceRatesHeader({})
    tripped = [well.name for well in wells if well.disarmed_by == "trip"]
    where = f" in well {listed(tripped)}" * bool(config.plate)
    too_few = _have_too_few_spikes(plate)
    return LoopStatus(
        **asdict(replace(facts, wells={name: plate.wells[name].facts for name in facts.wells})),
        n_spikes=plate.n_spikes,
        blanked_spikes=sum(well.n_blanked_spikes for well in wells),
        lost_samples=outbox.lost_samples,
        gaps=sum(n for cause, n in outbox.n_gaps.items() if cause not in _NO_LOST_DATA),
        artifacts=outbox.n_gaps["artifact"],
        shared_noise=outbox.n_gaps["shared_noise"],
        warnings=list(outbox.warnings),
        warning_wells=list(outbox.warnings.values()) if config.plate else UNSET,
        shared_spikes=outbox.shared_spikes,
        time_s=time_s,
        sample=sample,
        tripped=REASONS_TO_DISARM["trip"] + where if tripped else None,
        disarmed_by="trip" if tripped else next(filter(None, (well.disarmed_by for well in wells)), None),
        schedule=schedule,
        block=block,
        until_s=time_s,
        values=values.values,
        rules=[_rule_status(plate, own.name, rates.per_minute.get(own.name)) for own in config.trigger],
        excluded=sorted(plate.excluded.channels),
        excluded_units=sorted(plate.excluded.units),
        session=config.session,
        well_states=_well_states(plate, values.by_well, rates.by_well, too_few),
        too_few_spikes=all(too_few.values()),
    )


def _have_too_few_spikes(plate: Plate) -> dict[str | None, bool]:
    """By well, for its values over its epoch so far."""
    if (epoch := plate.latest) is None:
        return dict.fromkeys(plate.wells, True)
    wells, places = plate.wells.values(), np.zeros(len(epoch.counts), np.intp)
    for place, well in enumerate(wells):
        places[well.facts.trains] = place
    lengths_s = [epoch.until_s - well.facts.start_s for well in wells]
    return dict(
        zip(
            plate.wells,
            (~have_enough_spikes(epoch.counts, lengths_s, places, len(wells))).tolist(),
            strict=True,
        )
    )


def _rule_status(plate: Plate, name: str, by_chance: float | None) -> RuleStatus:
    """On a plate, a rule is armed if it is in any well, and has the level that most of them have."""
    rules = [rule for well in plate.wells.values() for rule in well.rules_named(name)]
    status = rules[0].status(by_chance, plate.closures(rules[0]))
    if len(rules) == 1:
        return status
    return replace(
        status,
        level=Counter(rule.level for rule in rules).most_common(1)[0][0],
        armed=any(rule.armed for rule in rules),
        fired=sum(rule.fired for rule in rules),
        is_spent=all(rule.is_spent for rule in rules),
        stimuli_hz=None,
    )


def _well_states(
    plate: Plate,
    values: Mapping[str, _Numbers],
    rates: Mapping[str, _Numbers],
    too_few: dict[str | None, bool],
) -> dict[str, WellState]:
    found, whole, n_gaps = {}, plate.latest and plate.latest.train_map, plate.outbox.n_gaps_by_well
    for name, well in plate.wells.items():
        if name is None:
            continue
        channels, units = (
            whole.members_of(name, plate.excluded) if whole and any(plate.excluded) else ((), ())
        )
        found[name] = WellState(
            {rule.settings.name: _in_well(rule, rates.get(name, {})) for rule in well.rule_set.rules},
            dict(values.get(name, {})),
            well.n_spikes,
            well.n_blanked_spikes,
            n_gaps[name, "artifact"] + n_gaps[None, "artifact"],
            n_gaps[name, "shared_noise"] + n_gaps[None, "shared_noise"],
            REASONS_TO_DISARM["trip"] if well.disarmed_by == "trip" else None,
            well.disarmed_by,
            sorted(channels),
            sorted(units),
            too_few[name],
        )
    return found


def _in_well(rule: Rule, rates: _Numbers) -> RuleInWell:
    by_chance = rates.get(rule.settings.name)
    return RuleInWell(
        rule.level, rule.armed, rule.fired, rule.is_spent, rule.delay_s, by_chance, rule.stimuli_hz
    )
