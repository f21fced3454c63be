"""Each trigger rule in words: its kind, its state, what became of its decisions, and its rate by chance."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Marks
from synchroscope.dashboard._views.wording import duration
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._wire.messages import RuleStatus
from synchroscope.stream._wire.stimuli import FATES, STIMULATED, UNREPORTED


class RuleRow(NamedTuple):
    """`condition` precedes the level and its `unit`. Each of `tallies` and `gates` is words and a tone.

    `wells` says in how many a rule is armed, where that is only in some. The first `n_paces` of the
    tallies are rates, which hold only while the engine runs.
    """

    name: str
    is_armed: bool = False
    state: str = ""
    condition: str = ""
    level: float | None = None
    tallies: Sequence[tuple[str, str]] = ()
    gates: Sequence[tuple[str, str]] = ()
    gate_fault: str = ""
    unit: str = ""
    wells: str = ""
    n_paces: int = 0


def rule_rows(history: PageHistory, is_live: bool) -> list[RuleRow]:
    """In a recording, a rule has the level that it ended with, and no state."""
    rules, marks = {rule.name: rule for rule in history.status.rules}, history.marks
    rows = []
    for name in dict.fromkeys([*rules, *marks.fates]):
        rule = rules.get(name)
        tallies = _tallies(marks, name, rule if is_live else None) + _treatments(marks, name, rule)
        row = RuleRow(name, tallies=tallies)
        if rule:
            gates = [(gate, "closed" * (is_live and gate in rule.closed_gates)) for gate in rule.only_while]
            row = row._replace(
                condition=_condition(rule), level=rule.level, unit=rule.unit or "", gates=gates
            )
        if rule and is_live:
            pace = _pace(rule, history)
            row = row._replace(
                is_armed=rule.armed,
                state=state_of(rule),
                tallies=pace + tallies,
                n_paces=len(pace),
                gate_fault=rule.gate_fault or "",
            )
        rows.append(row)
    return rows


def plate_rule_rows(history: PageHistory, is_live: bool) -> list[RuleRow]:
    """Each rule over all wells. Its levels are only shown, since one number would replace each well's own."""
    rows, wells = [], history.status.well_states.values()
    for row in rule_rows(history, is_live):
        states = [well.rules[row.name] for well in wells if row.name in well.rules]
        stated = [own.level for own in states] or [row.level]
        levels = sorted(level for level in stated if level is not None)
        span = " to ".join(dict.fromkeys(f"{level:g}" for level in levels[:1] + levels[-1:]))
        n_armed = sum(own.armed for own in states)
        rows.append(
            row._replace(
                condition=f"{row.condition} {span} {row.unit}".strip(),
                level=None,
                unit="",
                tallies=row.tallies[row.n_paces :],
                n_paces=0,
                wells=f"in {n_armed} of {len(states)} wells" * (is_live and 0 < n_armed < len(states)),
            )
        )
    return rows


def state_of(rule: RuleStatus) -> str:
    """Only a rule that is `armed` here can fire now."""
    if rule.is_spent:
        return "spent"
    return "disarmed" if not rule.armed else "gated" if rule.closed_gates else "armed"


def _treatments(marks: Marks, name: str, rule: RuleStatus | None) -> list[tuple[str, str]]:
    given = dict.fromkeys(rule.treatments if rule else (), 0) | marks.treatments.get(name, {})
    words = ", ".join(f"{n:,}\N{NO-BREAK SPACE}{treatment}" for treatment, n in given.items())
    return [(f"treatments: {words}", "")] * bool(given)


def _tallies(marks: Marks, name: str, live_rule: RuleStatus | None) -> list[tuple[str, str]]:
    """The engine's own count of triggers includes those from before this process joined it."""
    outcomes = Counter(marks.fates.get(name))
    triggers, n_shams = {fate: outcomes.pop(fate, 0) for fate in FATES}, outcomes.pop("sham", 0)
    tallies = [(f"{live_rule.fired if live_rule else sum(triggers.values()):,} fired", "")]
    if marks.deliveries.outputs:
        usual = STIMULATED, UNREPORTED  # Live, every trigger is unreported for a moment.
        tallies += [(f"{n:,} {fate}", "trouble" * (fate not in usual)) for fate, n in triggers.items() if n]
    tallies += [(f"{n_shams:,} sham", "")] * bool(n_shams)
    reasons = ", ".join(f"{n:,}\N{NO-BREAK SPACE}{why.replace('_', ' ')}" for why, n in outcomes.items())
    return tallies + [(f"withheld: {reasons}", "")] * bool(reasons)


def _condition(rule: RuleStatus) -> str:
    """The kind is only a word here, after the time over which the rule looks, if it states one."""
    if rule.level is None:
        return f"{rule.kind_name} rule"
    span_s = rule.window_s or rule.max_tau_s
    kind = f"{duration(span_s)} {rule.kind_name}" if span_s else rule.kind_name
    measure = MEASURES.get(rule.measure or "")
    title = "value" if measure is None else measure.title if measure.switch else measure.short_title
    subset = [f"of {rule.subset}"] if rule.subset else []
    if rule.is_target:
        return " ".join(
            [f"{rule.kind_name}: target for", title if measure else rule.measure or title, *subset]
        )
    words = [kind] if rule.unit else [title] if title.lower().startswith(kind) else [f"{kind}:", title]
    words += subset
    words += [f"({rule.min_trains}+ trains)"] if (rule.min_trains or 0) > 1 else []
    words += [f"led by {rule.leader}"] if rule.leader else []
    comparison, sign = ("≥", "+") if rule.direction == "above" else ("≤", "\N{MINUS SIGN}")
    if rule.is_margin:
        comparison += f" {'chance' if rule.margin_from == 'chance' else 'Poisson'} {sign}"
    return f"{' '.join(words)}\N{NO-BREAK SPACE}{comparison}"


def _pace(rule: RuleStatus, history: PageHistory) -> list[tuple[str, str]]:
    """How often it would fire by chance, or else how often it has chosen to."""
    if rule.is_target:
        return [(f"{rule.stimuli_hz or 0:.1f} stimuli/s", "")]
    per_minute, most = rule.chance_per_minute, rule.max_chance_per_minute
    if per_minute is None:
        is_coming = history.chance_timescale_s is not None and rule.level is not None
        return [("by chance: not known yet", "")] * is_coming
    words = f"by chance {per_minute:.{1 if per_minute < 10 else 0}f}/min" + " if open" * bool(rule.only_while)
    return [(f"{words}, over {most:g}", "warning") if most is not None and per_minute > most else (words, "")]
