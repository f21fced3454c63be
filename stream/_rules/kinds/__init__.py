"""The kinds of rule by their name, and the `[[trigger]]` tables as rules of those kinds."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from synchroscope.stream._core.arguments import arguments, check_table, convert, keywords
from synchroscope.stream._core.errors import UserError, nearest
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.kinds.average import AverageRule
from synchroscope.stream._rules.kinds.causal import CausalRule
from synchroscope.stream._rules.kinds.clamp import ClampRule
from synchroscope.stream._rules.kinds.external import ExternalRule
from synchroscope.stream._rules.kinds.plug_in import CONDITIONS, PlugInRule
from synchroscope.stream._rules.kinds.rate import RateRule
from synchroscope.stream._rules.kinds.replay import ReplayRule
from synchroscope.stream._rules.kinds.volley import VolleyRule

# A table with no `kind` is of the first that it implies.
RULE_KINDS: dict[str, type[RuleSettings]] = {
    kind.title: kind
    for kind in (VolleyRule, CausalRule, AverageRule, RateRule, ClampRule, ExternalRule, ReplayRule)
}


def rule_of(table: object, for_replay: bool = False) -> RuleSettings:
    """A table with no `kind` that is refused may be right for a kind that it does not imply."""
    try:
        return _rule_of(table, for_replay)
    except UserError as error:
        if isinstance(table, Mapping) and table.get("kind") is None and "kind" not in str(error):
            for title in RULE_KINDS:
                with suppress(UserError):
                    summary = _rule_of({**table, "kind": title}, for_replay).summary
                    error = UserError(f'{error}. With kind = "{title}" it would be {summary}')
                    break
        raise error from None


def _rule_of(table: object, for_replay: bool) -> RuleSettings:
    owners = {key: kind for kind in reversed(RULE_KINDS.values()) for key in keys_of(kind)}
    given = dict(check_table(table, [*owners, "unused"], "trigger"))
    # A loaded rule that is given back as a table has the keys of other kinds in `unused`.
    given |= convert(given.pop("unused", ()), tuple[tuple[str, Any], ...], "trigger.unused")
    kind = _kind_of(given, for_replay)
    own = keys_of(kind)
    values = arguments(kind, {key: given[key] for key in own if key in given}, "trigger", ["unused"])
    unused = dict.fromkeys(key for key in owners if key not in own)
    for key in unused:
        if key in kind.ignores:
            others = [other for other in keywords(owners[key]) if other != key]
            unused |= arguments(owners[key], {key: given[key]} if key in given else {}, "trigger", others)
        elif given.get(key) not in (None, {}):
            titles = " or ".join(title for title, other in RULE_KINDS.items() if key in keys_of(other))
            advice = kind.advice.get(
                key, f"{key} is for another kind, such as {titles}; set kind, or take it out"
            )
            raise UserError(f"trigger {values['name']!r}: {advice}")
    return kind(**values, unused=tuple(unused.items())).checked()


def keys_of(kind: type[RuleSettings]) -> list[str]:
    return [key for key in kind.__struct_fields__ if key != "unused"]


def _kind_of(table: Mapping[str, Any], for_replay: bool) -> type[RuleSettings]:
    title = convert(table.get("kind"), str | None, "trigger.kind")
    if title is None:
        return next(kind for kind in RULE_KINDS.values() if kind.is_implied(table))
    if not (title in RULE_KINDS or for_replay or title in CONDITIONS):
        raise UserError(f"trigger.kind {title!r} is unknown; {nearest(title, [*RULE_KINDS, *CONDITIONS])}")
    return RULE_KINDS.get(title, PlugInRule)


def check_rules(rules: Sequence[RuleSettings], measures: MeasureSettings) -> None:
    names, subsets = [rule.name for rule in rules], [*(measures.subsets or ()), *(measures.between or ())]
    for rule in rules:
        if names.count(rule.name) > 1:
            raise UserError(f"two triggers are named {rule.name!r}; rename one")
        if rule.subset is not None and rule.subset not in subsets:
            fault: str | None = f"{rule.subset!r} is not in measures.subsets; {nearest(rule.subset, subsets)}"
        else:
            fault = rule.misfit(measures)
        if fault:
            raise UserError(f"trigger {rule.name!r}: {fault}")
