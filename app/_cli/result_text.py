"""The result of an analysis, for a terminal."""

import math
import re
import statistics
from collections import Counter

import numpy as np

from synchroscope._cli.terminal import counted, limits, number, say, say_table
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.effort import sample_in_words
from synchroscope.measures._chance.enough import FEWEST_SPIKES, TOO_FEW
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.verdict import MEANINGS, SIGNIFICANT, Verdict, in_full, p_value
from synchroscope.measures._events import FEWEST_FOR_ORDER
from synchroscope.stream._analysis.chance import FALSE_DISCOVERY_RATE
from synchroscope.stream._analysis.notes import is_on_defaults
from synchroscope.stream._analysis.result import (
    AnalysisResult,
    AssemblyResult,
    ChanceResult,
    DecisionsResult,
    EventsResult,
    HealthResult,
    Lead,
    OrderSurrogates,
    PairsResult,
    Ranking,
    SetResult,
    SetSurrogates,
    TrainResult,
    WindowResult,
)
from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._wire.messages import DecisionHeader
from synchroscope.stream._wire.stimuli import STIMULATED

_MOST_ROWS = 20
_FEW_STRETCHES = 8
_NO_CHANCE = ChanceResult(math.nan, math.nan, math.nan, math.nan, math.nan)


def print_result(result: AnalysisResult) -> None:
    coverage, windows = result.coverage, result.all_trains.windows or []
    span = f"{coverage.start_s:.10g} s to {coverage.end_s:.10g} s"
    if len(coverage.epochs) > 1:
        span = f"{coverage.duration_s:g} s in {len(coverage.epochs)} epochs"
    say(f"read {result.read}")
    say(f"{counted(coverage.n_trains, 'train')}, {counted(coverage.n_spikes, 'spike')}, {span}")
    say(settings(result.options))
    for note in filter(is_on_defaults, result.notes):
        say(f"note: {note}")
    print_averaging(result.window_s, result.around is not None, len(windows))
    sets = {"": result.all_trains, **{f"{name}: ": own for name, own in result.subsets.items()}}
    for warning in result.warnings:
        say(f"WARNING: {warning}")
    _print_values(sets)
    _print_windows(windows)
    for prefix, own in sets.items():
        _print_leaders(prefix, own, result.between.get(prefix[:-2], []))
    if result.events:
        _print_events(result.events)
    if result.assemblies is not None:
        _print_assemblies(result.assemblies)
    if result.pairs:
        _print_pairs(result.pairs, result.all_trains.surrogates)
    _print_health(result.health)
    _print_decisions(result.decisions)
    for cause, count in Counter(gap.cause for gap in coverage.gaps).items():
        if cause not in ("break", "blanked"):
            say(f"note: {counted(count, 'gap')} of the kind {cause!r}; --json lists them")
    for note in result.notes:
        if note not in result.warnings and not is_on_defaults(note):
            say(f"note: {note}")


def settings(options: MeasureOptions) -> str:
    parts = [limits(options.max_silence_s, options.max_tau_s)]
    if options.mrts_s:
        parts.append(f"minimum relevant time scale {options.mrts_s:g} s")
    if options.rate_independent:
        parts.append("rate-independent SPIKE-distance")
    return "; ".join(parts)


def print_averaging(window_s: tuple[float, float] | None, is_around: bool, n_windows: int) -> None:
    if window_s:
        say("averages from {:g} s to {:g} s".format(*window_s) + " around each event" * is_around)
    elif n_windows:
        say(f"averages over {counted(n_windows, 'window')}")


def _print_values(sets: dict[str, SetResult]) -> None:
    efforts = {prefix: own.surrogates for prefix, own in sets.items() if own.surrogates}
    rows, verdicts = [["", "measured", "Poisson", "sample", "chance", "95 % of surrogates"]], [""]
    for prefix, own in sets.items():
        for name, measure in STANDARD.items():
            level = own.chance[name] if own.chance else _NO_CHANCE
            spread = "-" if math.isnan(level.low) else f"{level.low:.4f} to {level.high:.4f}"
            values = number(own.values[name], 6), number(own.poisson[name]), number(level.value, 4)
            rows.append([prefix + measure.title, *values, number(level.mean, 4), spread])
            numbers = level.value, level.mean, level.p, measure.direction
            judged = in_full(level.verdict, *numbers) if level.verdict else ""
            verdicts.append(TOO_FEW if own.too_few_spikes else judged)
    shown = [0, 1, 2, *[3] * any(map(sampling, efforts.values())), *[4, 5] * bool(efforts)]
    width = max(map(len, verdicts))
    say_table(
        [[*(row[i] for i in shown), words.ljust(width)] for row, words in zip(rows, verdicts, strict=True)]
    )
    given = {level.verdict for own in sets.values() for level in (own.chance or {}).values()}
    given |= {Verdict.TOO_FEW_SPIKES for own in sets.values() if own.too_few_spikes}
    for verdict, meaning in MEANINGS.items():
        if verdict in given:
            say(meaning)
    for prefix, effort in efforts.items():
        if not prefix:
            say(f"chance: {counted(effort.n, 'surrogate')}, {_shifting(effort.timescale_s)}")
        elif "" not in efforts or effort.n != efforts[""].n:
            say(f"{prefix}{counted(effort.n, 'surrogate')}")
        if sample := sampling(effort):
            say(f"{prefix}to save time, chance is tested on a sample: {sample}; --surrogates N takes all")


def _print_windows(windows: list[WindowResult]) -> None:
    if windows:
        say()
        rows = [["from_s", "to_s", *(measure.title for measure in STANDARD.values()), ""]]
        for own in windows[:_MOST_ROWS]:
            values = (number(value, 4) for value in own.values.values())
            rows.append([f"{own.start_s:.10g}", f"{own.end_s:.10g}", *values, TOO_FEW * own.too_few_spikes])
        say_table(rows)
        if len(windows) > _MOST_ROWS:
            say(f"and {len(windows) - _MOST_ROWS:,} more; --json and --save list them all")


def _print_leaders(prefix: str, own: SetResult, sides: list[str]) -> None:
    if own.filtered or own.order:
        say()
    if kept := own.filtered:
        say(f"{prefix}the filter at {kept.threshold:g} keeps {kept.n_spikes:,} of {kept.of_spikes:,} spikes")
    if not (order := own.order):
        return
    if isinstance(found := order.finding, Lead):
        lag = f"the second follows by {number(1000 * found.latency_s, 2)} ms on average"
        say(f"{prefix}lead of {sides[0]} over {sides[1]}: {number(found.lead)}; {lag}")
    else:
        as_given, best = number(found.synfire_indicator), number(found.sorted_synfire_indicator)
        say(f"{prefix}Synfire Indicator: {best} in the best order, {as_given} in the order given")
    if not math.isnan(order.timescale_s):
        say(f"{prefix}the order is of single spikes, at a time scale of {_duration(order.timescale_s)}")
    is_doubtful = order.too_few_spikes
    if order.too_few_spikes:
        say(f"{prefix}{TOO_FEW} to tell an order from chance")
    elif order.chance and order.surrogates and not math.isnan(order.chance.p):
        say(prefix + _order_verdict(order.chance, order.surrogates, len(order.labels), is_sorted=not sides))
        is_doubtful = order.chance.p > SIGNIFICANT
    if isinstance(found, Ranking):
        delays = (number(1000 * found.delays_s[train], 1) for train in found.leader_order)
        trains = [f"{label} ({delay})" for label, delay in zip(found.leaders, delays, strict=True)]
        heading = "the best order, which may be noise" if is_doubtful else "leader to follower"
        say(f"{prefix}{heading}, with delays in ms: {listed(trains)}")
        if not (prefix or is_doubtful or own.filtered):
            say("coincidences by chance blur the delays; --filter 0.5 or a short --max-tau leaves them out")


def _order_verdict(level: ChanceResult, effort: OrderSurrogates, n_trains: int, is_sorted: bool) -> str:
    if effort.n_stretches < _FEW_STRETCHES and level.p > SIGNIFICANT:
        return f"{counted(effort.n_stretches, 'separate event')} cannot tell that from chance"
    finding = f"{'no ' * (level.p > SIGNIFICANT)}more consistent than chance"
    if effort.n_trains < n_trains:
        finding += f" ({level.value:.3f} on {effort.n_trains} of the trains)"
    band = f"{level.low:.3f} to {level.high:.3f}{' after sorting' * is_sorted}"
    return f"{finding}, which gives {band}; {p_value(level.p)}"


def _print_events(events: EventsResult) -> None:
    say()
    if not events.count:
        width = "" if math.isnan(events.width_s) else f" at a width of {_duration(events.width_s)}"
        say(f"no population events beyond chance{width}")
        return
    say(f"{counted(events.count, 'population event')}, found at a width of {_duration(events.width_s)}")
    n_trains = statistics.median_low(own.n_trains for own in events.each)
    say(
        f"{events.per_minute:.3g} a minute; the median event lasts {_duration(events.median_duration_s)} "
        f"and has {counted(n_trains, 'train')}"
    )
    if not events.leaders:
        is_few = events.count < FEWEST_FOR_ORDER
        finding = "too few to tell an order from chance" if is_few else "in no shared order beyond chance"
        say(f"the events are {finding}, so no leaders are named; --json has each train's lag")
        return
    say(f"the events share an order, {p_value(events.order_p)}; from leader to follower:")
    scale, unit = (1, "s") if events.width_s >= 1 else (1000, "ms")
    rows = [[label, f"{scale * events.lag_s[label]:+.2f}"] for label in events.leaders]
    if (n_more := len(rows) - _MOST_ROWS) > 1:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [[f"({n_more:,} more in --json)", ""]]
    say_table([["train", f"lag_{unit}"], *rows])


def _print_assemblies(assemblies: list[AssemblyResult]) -> None:
    say()
    if not assemblies:
        say("no assemblies beyond chance")
        return
    say('assemblies, strongest first; paste them into a config, and give a rule subset = "NAME":')
    say("[measures.subsets]")
    for own in assemblies:
        remark = (
            f"{len(own.members)} trains, within {_duration(own.width_s)}, {own.strength:.0f} SD above chance"
        )
        if own.is_population:
            remark += "; nearly all that fire, so no group apart"
        elif own.subset != [UNIT + label for label in own.members] and own.members != list(
            map(str, own.subset)
        ):
            remark += f": {listed(own.members)}"
        say(f"{own.name} = [{', '.join(map(_as_toml, own.subset))}]  # {remark}")
    say()


def _as_toml(entry: int | str) -> str:
    """In plain ASCII, which any terminal prints unchanged."""
    if isinstance(entry, int):
        return str(entry)
    return '"' + re.sub(r'["\\]|[^ -~]', lambda found: f"\\U{ord(found[0]):08x}", entry) + '"'


def _duration(seconds: float) -> str:
    return (
        f"{seconds:,.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.{2 if seconds < 0.0995 else 3}g} ms"
    )


def _print_pairs(pairs: PairsResult, effort: SetSurrogates | None) -> None:
    say()
    n_surrogates, n_trains = pairs.n_surrogates, len(pairs.labels)
    n_pairs = n_trains * (n_trains - 1) // 2
    is_judged = np.triu(~pairs.too_few_spikes, 1)
    if n_few := n_pairs - int(is_judged.sum()):
        say(f"{TOO_FEW} in {n_few:,} of {counted(n_pairs, 'pair')}; each train needs {FEWEST_SPIKES}")
    if n_surrogates and is_judged.any():
        found = (
            f"{int((own.q[is_judged] <= FALSE_DISCOVERY_RATE).sum()):,} by {STANDARD[name].title}"
            for name, own in pairs.measures.items()
            if own.q is not None
        )
        say(
            f"of {counted(n_pairs - n_few, 'pair')}, above chance at a false discovery rate of 5 %: "
            f"{', '.join(found)}"
        )
        if (fewest := math.ceil(n_pairs / FALSE_DISCOVERY_RATE / (n_surrogates + 1))) > 1:
            say(
                f"{n_surrogates:,} surrogates can find no fewer than {fewest:,} pairs; --surrogates sets more"
            )
        if effort and math.isfinite(timescale_s := effort.timescale_s):
            # A pair's two lags come within d of each other in about 2 d / timescale of the surrogates.
            say(
                f"one pair can stand out only if it is synchronous to about {timescale_s / 40:g} s or finer; "
                "a longer --timescale finds looser pairs"
            )
    say("--json and --save give the values of each pair")


def _print_health(health: HealthResult) -> None:
    """Of the units, if there is more to say than their rates. Those with a finding come first."""
    units = sorted((own for own in health.trains if own.is_unit), key=lambda own: not _findings(own))
    if health.unsorted_share is None and not any(
        _findings(own) or own.contamination is not None for own in units
    ):
        return
    rows = [["unit", "baseline_hz", "end_hz", "baseline_uv", "end_uv", "contamination", ""]]
    for own in units[:_MOST_ROWS]:
        rates = number(own.baseline_hz, 1), number(own.rate_hz, 1)
        sizes = number(own.baseline_uv, 0), number(own.size_uv, 0)
        share = "not known" if own.contamination is None else f"{100 * own.contamination:.0f} %"
        rows.append([own.label, *rates, *sizes, share, _findings(own)])
    has_sizes = any(own.size_uv is not None for own in units)
    say()
    say_table([row if has_sizes else row[:3] + row[5:] for row in rows])
    if len(units) > _MOST_ROWS:
        say(f"and {len(units) - _MOST_ROWS:,} more; --json lists them all")
    if health.unsorted_share is not None:
        say(f"unsorted at the end: {100 * health.unsorted_share:.1f} % of the spikes")


def _findings(train: TrainResult) -> str:
    fade = [] if train.faded_s is None else ["faded" if train.recovered_s is None else "faded for a time"]
    return ", ".join(fade + ["contaminated"] * train.is_contaminated)


def _print_decisions(decisions: DecisionsResult) -> None:
    shown, is_record, delivered = decisions.shown, decisions.are_recorded, decisions.delivered()
    made: list[DecisionHeader] = decisions.recorded or []
    if shown:
        say()
        say("decisions as recorded:" if is_record else "decisions recomputed here; none of these was sent:")
        last_title = "delivery" if is_record and decisions.deliveries else ""
        treated = "treatment" * any(own.treatment for own in shown)
        rows = [["trigger", "epoch", "time_s", "decided_s", "value", "outcome", last_title, treated]]
        for own in shown[:_MOST_ROWS]:
            times = number(own.time_s, 4), number(own.decided_s, 4)
            reports = delivered.of(own) if is_record else ()
            delivery = ", ".join(f"{report.output} {report.result}" for report in reports)
            facts = own.name, str(own.epoch), *times, number(own.value), own.outcome
            rows.append([*facts, delivery, own.treatment or ""])
        say_table(rows)
        more = "; --json lists them all" if len(shown) > _MOST_ROWS else ""
        say(f"{decisions.source}: {_tally(shown)}{more}")
    if decisions.recorded is not None and not is_record and (made or shown):
        say(f"the run itself recorded: {_tally(made) or 'no decisions'}")
    if results := Counter((own.output, own.result) for each in made for own in delivered.of(each)):
        tally = ", ".join(f"{output}: {n} {word}" for (output, word), n in results.items())
        say(f"recorded deliveries: {tally}")
    fired = [own for own in made if own.outcome == "fired"]
    if shortfalls := delivered.shortfalls(fired):
        n_stimulated = sum(delivered.fate(own) == STIMULATED for own in fired)
        say(f"stimulated: only {n_stimulated:,} of {len(fired):,} triggers")
        for fate, text in shortfalls.items():
            say(f"{fate}: {text}")
    elif fired and not results:
        say("no output reported on this run's triggers, so fired only means that one was published")


def _tally(decisions: list[DecisionHeader]) -> str:
    totals = Counter((own.name, own.outcome) for own in decisions)
    return ", ".join(f"{name}: {count} {outcome}" for (name, outcome), count in totals.items())


def _shifting(timescale_s: float) -> str:
    if math.isinf(timescale_s):
        return "with each train shifted by any lag, so that shared slow changes of rate count as synchrony"
    return f"with the trains shifted within {timescale_s:g} s, so that only finer synchrony counts"


def sampling(effort: SetSurrogates) -> str:
    return sample_in_words(effort.n_trains, effort.of_trains, effort.time_share)
