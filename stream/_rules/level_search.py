"""The levels worth trying for a rule whose kind knows no range, found by running it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import RuleSettings

_DECADES = 3  # On either side of the present level.
_FLAT_PROBES = 5
_NEARLY_MOST = 0.9
_FEWEST_LEVELS = 30


def probed_levels(rule: RuleSettings, decide: Callable[[float], Sequence[Candidate]]) -> list[float]:
    """From a level that is never reached to one past which the rule fires no more often, in round numbers.

    They are whole if the values of its decisions are. There are none if the level changes nothing.
    """
    probes, counts, values = [], list[int](), set[float]()
    for level in _probes(rule):
        decisions = decide(level)
        probes.append(level)
        counts.append(len(decisions))
        values.update(own.value for own in decisions)
        if decisions and counts[-_FLAT_PROBES:] == [len(decisions)] * _FLAT_PROBES and len(set(counts)) > 1:
            break
    if len(set(counts)) < 2:
        return []
    first = next(i for i, count in enumerate(counts) if count != counts[0]) - 1
    last = next(i for i, count in enumerate(counts) if i > first and count >= _NEARLY_MOST * max(counts[1:]))
    span = probes[first : last + 2]
    is_count = len(values) > 1 and all(own.is_integer() for own in (rule.level, *values))
    for digits in 2, 3:
        levels = [own for own in _between(span, digits) if own.is_integer() or not is_count]
        if len(levels) >= _FEWEST_LEVELS:
            break
    return [level for level in levels if not rule.fault_of_level(level)]


def _probes(rule: RuleSettings) -> list[float]:
    """1, 2, 5, 10 and so on, of either sign, from the strictest to the most sensitive."""
    middle = math.floor(math.log10(abs(rule.level) or 1))
    powers = range(middle - _DECADES, middle + _DECADES + 1)
    levels = {0.0, *(float(f"{lead}e{power}") for lead in (1, 2, 5, -1, -2, -5) for power in powers)}
    return sorted((own for own in levels if not rule.fault_of_level(own)), reverse=rule.rises)


def _between(probes: list[float], digits: int) -> Iterator[float]:
    """All numbers of so many digits, from the first probe to the last."""
    for one, other in itertools.pairwise(probes):
        if not (one and other):
            yield one
            continue
        power = math.floor(math.log10(min(abs(one), abs(other))) + 1e-9) + 1 - digits
        start, stop = round(one / 10.0**power), round(other / 10.0**power)
        yield from (float(f"{n}e{power}") for n in range(start, stop, 1 if start < stop else -1))
    yield probes[-1]
