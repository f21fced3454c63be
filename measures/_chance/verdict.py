"""What a test against surrogates says, and its words. Every command and page takes its verdict from here."""

import math
from enum import StrEnum

from synchroscope.measures._chance.enough import TOO_FEW, WHAT_IS_ENOUGH
from synchroscope.measures._chance.levels import SIGNIFICANT, Level
from synchroscope.measures._chance.states import SHORTEST_STATE_S

__all__ = ["MEANINGS", "SIGNIFICANT", "Verdict", "in_brief", "in_full", "p_value", "verdict_of"]


class Verdict(StrEnum):
    SYNCHRONOUS = "synchronous"
    SHARED_RATE = "shared_rate"  # Beyond chance, but no longer once each state is shifted by itself.
    CHANCE = "chance"
    NO_POWER = "no_power"  # Even perfect synchrony would not be beyond chance.
    TOO_FEW_SPIKES = "too_few_spikes"
    NOTHING_TO_COMPARE = "nothing_to_compare"


MEANINGS = {
    Verdict.TOO_FEW_SPIKES: (
        f"{TOO_FEW}: such a value says nothing about synchrony; a verdict takes {WHAT_IS_ENOUGH}"
    ),
    Verdict.SHARED_RATE: (
        f"may be shared rate: the trains change their rates together, for {SHORTEST_STATE_S:g} s or longer, "
        "and within each such state they are no more synchronous than chance"
    ),
    Verdict.NO_POWER: (
        "the test has no power: even perfect synchrony would not stand out from these surrogates, as with "
        "very regular firing; go by the other measures, or use a shorter --max-tau or more --surrogates"
    ),
}


def verdict_of(level: Level, too_few_spikes: bool) -> Verdict:
    """One-sided, like the test: it only asks whether there is more synchrony than chance gives."""
    if too_few_spikes:
        return Verdict.TOO_FEW_SPIKES
    if math.isnan(level.p):
        return Verdict.NOTHING_TO_COMPARE
    if level.p <= SIGNIFICANT:
        return Verdict.SHARED_RATE if level.p_within_states > SIGNIFICANT else Verdict.SYNCHRONOUS
    return Verdict.NO_POWER if level.p_if_perfect > SIGNIFICANT else Verdict.CHANCE


def in_full(verdict: Verdict, value: float, mean: float, p: float, direction: int) -> str:
    """Such as "11 times chance, p < 0.01". `direction` is 1 for a measure that rises with synchrony."""
    if verdict is Verdict.CHANCE:
        return f"no more synchronous than chance, {p_value(p)}"
    if verdict is Verdict.NO_POWER:
        return f"the test has no power, {p_value(p)}"
    if verdict not in (Verdict.SYNCHRONOUS, Verdict.SHARED_RATE):
        return in_brief(verdict, value, mean, direction)
    if not mean or direction * (value - mean) <= 0:
        size = "more synchronous than chance"
    elif (ratio := value / mean) >= 2:
        size = f"{_times(ratio)} times chance"
    else:
        size = f"{_percent(ratio)} % {'above chance' if direction > 0 else 'below chance (more synchronous)'}"
    return f"{size}, {p_value(p)}" + "; may be shared rate" * (verdict is Verdict.SHARED_RATE)


def in_brief(verdict: Verdict, value: float, mean: float, direction: int) -> str:
    """The same in about twenty letters, to stand beside a plot."""
    side = "above" if direction > 0 else "below"
    if verdict is not Verdict.SYNCHRONOUS:
        return {
            Verdict.SHARED_RATE: "may be shared rate",
            Verdict.CHANCE: f"not {side} chance",
            Verdict.NO_POWER: "test has no power",
            Verdict.TOO_FEW_SPIKES: TOO_FEW,
            Verdict.NOTHING_TO_COMPARE: "nothing to compare",
        }[verdict]
    if direction * (value - mean) <= 0:
        return f"{side} chance"
    ratio = value / mean if mean > 0 else math.inf
    if ratio > 100:
        return "far above chance"
    if ratio >= 2:
        return f"above chance, {_times(ratio)}\N{MULTIPLICATION SIGN}"
    return f"{_percent(ratio)}% {side} chance"


def p_value(p: float) -> str:
    return next((f"p < {bound:g}" for bound in (0.001, 0.01) if p < bound), f"p = {p:.2g}")


def _times(ratio: float) -> str:
    return f"{ratio:,.{int(ratio < 10)}f}"


def _percent(ratio: float) -> str:
    percent = 100 * abs(ratio - 1)
    return f"{percent:.0f}" if percent >= 10 else f"{percent:.2g}"
