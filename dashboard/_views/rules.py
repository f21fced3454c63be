"""Each trigger rule in words: its kind, its state, what became of its decisions, and its rate by chance."""

from collections import Counter
from typing import NamedTuple

from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Marks
from synchroscope.dashboard._views.wording import duration
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._wire.messages import RuleStatus
from synchroscope.stream._wire.stimuli import FATES, STIMULATED, UNREPORTED


class RuleRow(NamedTuple):
    """`condition` is followed by the level. Each of `tallies` is words and a tone."""

    name: str
    is_armed: bool
    state: str
    condition: str
    level: float | None
    tallies: list[tuple[str, str]]


def rule_rows(history: PageHistory, is_live: bool) -> list[RuleRow]:
    """In a recording, a rule has the level that it ended with, and no state."""
    rules = {rule.name: rule for rule in history.status.rules}
    rows = []
    for name in dict.fromkeys([*rules, *history.marks.fates]):
        rule = rules.get(name)
        row = RuleRow(name, False, "", "", None, _tallies(history.marks, name, rule if is_live else None))
        if rule:
            row = row._replace(condition=_condition(rule), level=rule.level)
        if rule and is_live:
            state = "spent" if rule.is_spent else "armed" if rule.armed else "disarmed"
            row = row._replace(is_armed=rule.armed, state=state, tallies=_chance(rule, history) + row.tallies)
        rows.append(row)
    return rows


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
    words = [title] if title.lower().startswith(kind) else [f"{kind}:", title]
    words += [f"of {rule.subset}"] if rule.subset else []
    words += [f"led by {rule.leader}"] if rule.leader else []
    comparison, sign = ("≥", "+") if rule.direction == "above" else ("≤", "\N{MINUS SIGN}")
    if rule.is_margin:
        comparison += f" {'chance' if rule.margin_from == 'chance' else 'Poisson'} {sign}"
    return f"{' '.join(words)}\N{NO-BREAK SPACE}{comparison}"


def _chance(rule: RuleStatus, history: PageHistory) -> list[tuple[str, str]]:
    per_minute, most = rule.chance_per_minute, rule.max_chance_per_minute
    if per_minute is None:
        is_coming = history.chance_ready_in_s is not None and rule.level is not None
        return [("by chance: not known yet", "")] * is_coming
    words = f"by chance {per_minute:.{1 if per_minute < 10 else 0}f}/min"
    return [(f"{words}, over {most:g}", "warning") if most is not None and per_minute > most else (words, "")]
