"""The result of an analysis, for a terminal."""

import math
from collections import Counter
from typing import Any

import numpy as np

from synchroscope._cli.terminal import counted, limits, number, say, say_table
from synchroscope.measures._catalog import STANDARD
from synchroscope.stream._analysis.chance import FALSE_DISCOVERY_RATE
from synchroscope.stream._analysis.record import deliveries_by_trigger
from synchroscope.stream._core.errors import listed

Facts = dict[str, Any]

_MOST_ROWS = 20
_FEW_STRETCHES = 8
_SIGNIFICANT = 0.05


def print_result(result: Facts) -> None:
    epochs = result["epochs"]
    span = f"{result['start_s']:.10g} s to {result['end_s']:.10g} s"
    if len(epochs) > 1:
        span = f"{result['duration_s']:g} s in {len(epochs)} epochs"
    say(f"read {result['read']}")
    say(f"{counted(result['n_trains'], 'train')}, {counted(result['n_spikes'], 'spike')}, {span}")
    say(settings(result))
    print_averaging(result["window_s"], result["around"] is not None, len(result.get("windows", ())))
    sets = {"": result, **{f"{name}: ": own for name, own in result["subsets"].items()}}
    for warning in result["warnings"]:
        say(f"WARNING: {warning}")
    _print_values(sets)
    _print_windows(result.get("windows", []))
    for prefix, own in sets.items():
        _print_leaders(prefix, own, result["between"].get(prefix[:-2]))
    if result["pairs"]:
        _print_pairs(result["pairs"], result["surrogates"])
    _print_decisions(result)
    for cause, count in Counter(gap["cause"] for gap in result["gaps"]).items():
        if cause not in ("break", "blanked"):
            say(f"note: {counted(count, 'gap')} of the kind {cause!r}; --json lists them")
    for note in result["notes"]:
        if note not in result["warnings"]:
            say(f"note: {note}")


def settings(result: Facts) -> str:
    adaptive = [f"minimum relevant time scale {result['mrts_s']:g} s"] if result["mrts_s"] else []
    return "; ".join(
        [limits(result), *adaptive, *["rate-independent SPIKE-distance"] * result["rate_independent"]]
    )


def print_averaging(window_s: tuple[float, float] | None, is_around: bool, n_windows: int) -> None:
    if window_s:
        say("averages from {:g} s to {:g} s".format(*window_s) + " around each event" * is_around)
    elif n_windows:
        say(f"averages over {counted(n_windows, 'window')}")


def _print_values(sets: dict[str, Facts]) -> None:
    efforts = {prefix: own["surrogates"] for prefix, own in sets.items() if own["surrogates"]}
    rows, verdicts = [["", "measured", "Poisson", "sample", "chance", "95 % of surrogates"]], [""]
    for prefix, own in sets.items():
        for name, measure in STANDARD.items():
            level = (
                own["chance"][name]
                if own["chance"]
                else dict.fromkeys(("value", "mean", "low", "high"), math.nan)
            )
            spread = "-" if math.isnan(level["low"]) else f"{level['low']:.4f} to {level['high']:.4f}"
            values = number(own[name], 6), number(own["poisson"][name]), number(level["value"], 4)
            rows.append([prefix + measure.title, *values, number(level["mean"], 4), spread])
            verdicts.append(verdict(level, measure.direction) if own["chance"] else "")
    shown = [0, 1, 2, *[3] * any(map(sampling, efforts.values())), *[4, 5] * bool(efforts)]
    width = max(map(len, verdicts))
    say_table(
        [[*(row[i] for i in shown), words.ljust(width)] for row, words in zip(rows, verdicts, strict=True)]
    )
    for prefix, effort in efforts.items():
        if not prefix:
            say(f"chance: {counted(effort['n'], 'surrogate')}, {_shifting(effort['timescale_s'])}")
        elif effort["n"] != efforts.get("", {}).get("n"):
            say(f"{prefix}{counted(effort['n'], 'surrogate')}")
        if sample := sampling(effort):
            say(f"{prefix}to save time, chance is tested on a sample: {sample}; --surrogates N takes all")


def _print_windows(windows: list[Facts]) -> None:
    if windows:
        say()
        rows = [["from_s", "to_s", *(measure.title for measure in STANDARD.values())]]
        for own in windows[:_MOST_ROWS]:
            rows.append(
                [
                    f"{own['start_s']:.10g}",
                    f"{own['end_s']:.10g}",
                    *(number(own[name], 4) for name in STANDARD),
                ]
            )
        say_table(rows)
        if len(windows) > _MOST_ROWS:
            say(f"and {len(windows) - _MOST_ROWS:,} more; --json and --save list them all")


def _print_leaders(prefix: str, own: Facts, sides: list[str] | None) -> None:
    if own["filtered"] or own["order"]:
        say()
    if kept := own["filtered"]:
        say(
            f"{prefix}the filter at {kept['threshold']:g} keeps {kept['n_spikes']:,} of "
            f"{kept['of_spikes']:,} spikes"
        )
    if not (order := own["order"]):
        return
    if sides:
        lag = f"the second follows by {number(1000 * order['latency_s'], 2)} ms on average"
        say(f"{prefix}lead of {sides[0]} over {sides[1]}: {number(order['lead'])}; {lag}")
    else:
        as_given, best = (number(order[key]) for key in ("synfire_indicator", "sorted_synfire_indicator"))
        say(f"{prefix}Synfire Indicator: {best} in the best order, {as_given} in the order given")
    level, is_doubtful = order["chance"], False
    if level and not math.isnan(level["p"]):
        say(prefix + _order_verdict(order, is_sorted=not sides))
        is_doubtful = level["p"] > _SIGNIFICANT
    if not sides:
        delays = (number(1000 * order["delays_s"][train], 1) for train in order["leader_order"])
        trains = [f"{label} ({delay})" for label, delay in zip(order["leaders"], delays, strict=True)]
        heading = "the best order, which may be noise" if is_doubtful else "leader to follower"
        say(f"{prefix}{heading}, with delays in ms: {listed(trains)}")
        if not (prefix or is_doubtful or own["filtered"]):
            say("coincidences by chance blur the delays; --filter 0.5 or a short --max-tau leaves them out")


def _order_verdict(order: Facts, is_sorted: bool) -> str:
    level, effort = order["chance"], order["surrogates"]
    if effort["n_stretches"] < _FEW_STRETCHES and level["p"] > _SIGNIFICANT:
        return f"{counted(effort['n_stretches'], 'separate event')} cannot tell that from chance"
    finding = f"{'no ' * (level['p'] > _SIGNIFICANT)}more consistent than chance"
    if effort["n_trains"] < len(order["labels"]):
        finding += f" ({level['value']:.3f} on {effort['n_trains']} of the trains)"
    band = f"{level['low']:.3f} to {level['high']:.3f}{' after sorting' * is_sorted}"
    return f"{finding}, which gives {band}; {_p_value(level['p'])}"


def _print_pairs(pairs: Facts, effort: Facts | None) -> None:
    say()
    n_surrogates, n_trains = pairs["n_surrogates"], len(pairs["labels"])
    n_pairs = n_trains * (n_trains - 1) // 2
    if n_surrogates:
        found = (
            f"{int((np.array(pairs[name]['q']) <= FALSE_DISCOVERY_RATE).sum()) // 2:,} by {measure.title}"
            for name, measure in STANDARD.items()
        )
        say(
            f"of {counted(n_pairs, 'pair')}, above chance at a false discovery rate of 5 %: "
            f"{', '.join(found)}"
        )
        if (fewest := math.ceil(n_pairs / FALSE_DISCOVERY_RATE / (n_surrogates + 1))) > 1:
            say(
                f"{n_surrogates:,} surrogates can find no fewer than {fewest:,} pairs; --surrogates sets more"
            )
        if effort and math.isfinite(timescale_s := effort["timescale_s"]):
            # A pair's two lags come within d of each other in about 2 d / timescale of the surrogates.
            say(
                f"one pair can stand out only if it is synchronous to about {timescale_s / 40:g} s or finer; "
                "a longer --timescale finds looser pairs"
            )
    say("--json and --save give the values of each pair")


def _print_decisions(result: Facts) -> None:
    decisions, made = result["decisions"], result["recorded_decisions"]
    delivered = deliveries_by_trigger(result["deliveries"] or ())
    is_record = result["decisions_source"] == "recorded"
    if decisions:
        say()
        say("decisions as recorded:" if is_record else "decisions recomputed here; none of these was sent:")
        rows = [
            [
                "trigger",
                "epoch",
                "time_s",
                "decided_s",
                "value",
                "outcome",
                "delivery" * bool(is_record and delivered),
            ]
        ]
        for own in decisions[:_MOST_ROWS]:
            times = number(own["time_s"], 4), number(own["decided_s"], 4)
            reports = delivered.get(own.get("trigger_seq"), {}).values() if is_record else ()
            delivery = ", ".join(f"{report['output']} {report['result']}" for report in reports)
            rows.append(
                [own["name"], str(own["epoch"]), *times, number(own["value"]), own["outcome"], delivery]
            )
        say_table(rows)
        more = "; --json lists them all" if len(decisions) > _MOST_ROWS else ""
        say(f"{result['decisions_source']}: {_tally(decisions)}{more}")
    if made is not None and not is_record and (made or decisions):
        say(f"the run itself recorded: {_tally(made) or 'no decisions'}")
    results = Counter(
        (own["output"], own["result"]) for reports in delivered.values() for own in reports.values()
    )
    if results:
        say(
            "recorded deliveries: "
            + ", ".join(f"{output}: {n} {word}" for (output, word), n in results.items())
        )
    elif any(own["outcome"] == "fired" for own in made or ()):
        say("no output reported on this run's triggers, so fired only means that one was published")


def _tally(decisions: list[Facts]) -> str:
    totals = Counter((own["name"], own["outcome"]) for own in decisions)
    return ", ".join(f"{name}: {count} {outcome}" for (name, outcome), count in totals.items())


def _p_value(p: float) -> str:
    return next((f"p < {bound:g}" for bound in (0.001, 0.01) if p < bound), f"p = {p:.2g}")


def verdict(level: dict[str, float], direction: int) -> str:
    """Such as "11 times chance, p < 0.01". `direction` is 1 for a measure that rises with synchrony."""
    value, mean, p = level["value"], level["mean"], level["p"]
    if math.isnan(p):
        return "nothing to compare"
    if p > _SIGNIFICANT:
        size = "no more synchronous than chance"
    elif not mean or direction * (value - mean) <= 0:
        size = "more synchronous than chance"
    elif (ratio := value / mean) >= 2:
        size = f"{ratio:,.{int(ratio < 10)}f} times chance"
    else:
        percent = 100 * abs(ratio - 1)
        amount = f"{percent:.0f}" if percent >= 10 else f"{percent:.2g}"
        size = f"{amount} % {'above chance' if direction > 0 else 'below chance (more synchronous)'}"
    return f"{size}, {_p_value(p)}"


def _shifting(timescale_s: float) -> str:
    if math.isinf(timescale_s):
        return "with each train shifted by any lag, so that shared slow changes of rate count as synchrony"
    return f"with the trains shifted within {timescale_s:g} s, so that only finer synchrony counts"


def sampling(effort: dict[str, Any]) -> str:
    """What part of the data the surrogates were made of; empty for all of it."""
    parts = []
    if effort["n_trains"] < effort["of_trains"]:
        parts.append(f"{effort['n_trains']:,} of the {effort['of_trains']:,} trains, drawn at random")
    if effort["time_share"] < 1:
        parts.append(f"{100 * effort['time_share']:.2g} % of the time, in excerpts that the lags stay within")
    return ", and ".join(parts)
