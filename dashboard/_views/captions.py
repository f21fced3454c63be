"""What stands beside the plots: each profile's mean against chance, and the choices in the menus."""

import math
from typing import Any, NamedTuple

from synchroscope.dashboard._data.epoch import AxisEpoch, topic_of
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.runs import run_span_s
from synchroscope.dashboard._plots.theme import COLOURS, MEASURE_COLOURS
from synchroscope.dashboard._plots.time_plots import CHOSEN
from synchroscope.dashboard._views import wording
from synchroscope.dashboard._views.annotations import shared_noise
from synchroscope.dashboard._views.chance import Finding, Findings
from synchroscope.dashboard._views.channels import site_positions_um
from synchroscope.dashboard._views.time_view import COLOURINGS, Curve, TimeView
from synchroscope.measures._catalog import MEASURES, STANDARD, Measure
from synchroscope.measures._chance.verdict import MEANINGS, Verdict, in_brief, in_full

DIRECTIONS = {1: "↑ more synchronous", -1: "↓ more synchronous", 0: "↑ low numbers lead"}
_TITLES = {"train_order": "Spike Train Order"}  # Of profiles that are not a measure's `value`.


class VerdictLine(NamedTuple):
    words: str
    is_synchronous: bool = False
    details: str = ""


class ProfileCaption(NamedTuple):
    """`verdicts` are for the view and for all that is held.

    `tested` gives the value that was tested, where that was of a sample or of a view that has moved on.
    """

    value: str
    chance: str
    verdicts: list[VerdictLine]
    tested: str = ""


def three_digits(value: float | None) -> str:
    return f"{value:z.3f}" if value is not None and math.isfinite(value) else wording.UNKNOWN


def reading(history: PageHistory, view: TimeView, found: Findings, measure: str) -> ProfileCaption:
    mean = (found.means or {}).get(measure, view.mean(measure))
    value = "…" if found.means is None else three_digits(mean)
    whole_s = found.whole.span_s[1] - found.whole.span_s[0] if found.whole else math.nan
    is_earlier_run = found.since_s < run_span_s(history)[0]
    tested_at_s = _tested_earlier_s(history, view, found.in_view)
    in_view = "this run" if found.since_s > max(view.grid.start_s, history.start_s) else "in view"
    spans = (
        in_view if tested_at_s is None else f"at {tested_at_s:.0f} s",
        "latest run" if is_earlier_run else "all" + f" {wording.duration(whole_s)}" * (whole_s > 0),
    )
    lines = [_verdict_line(history, view.shape.subset, own, measure) for own in (found.in_view, found.whole)]
    lines = [own._replace(words=f"{span}: {own.words}") for span, own in zip(spans, lines, strict=True)]
    if found.in_view is None or (level := found.in_view.levels.get(measure)) is None:
        return ProfileCaption(value, wording.UNKNOWN, lines)
    # The number runs ahead of its test, and must not seem to contradict the verdict.
    has_moved = abs(mean - level.value) > max(abs(level.value - level.mean), level.high - level.low) / 2
    what = "sample" if found.in_view.sample else "then" * (has_moved and tested_at_s is not None)
    return ProfileCaption(
        value, three_digits(level.mean), lines, what and f"{what} {three_digits(level.value)}"
    )


def _tested_earlier_s(history: PageHistory, view: TimeView, found: Finding | None) -> float | None:
    """The rig's time at which the tested view ended, if the view has moved on since."""
    grid, tested_s = view.grid, found.span_s[1] if found else math.nan
    if tested_s < min(grid.end_s, history.epoch_at(grid.end_s).end_s) - grid.step_s:
        return tested_s - history.epoch_at(tested_s).offset_s
    return None


def _verdict_line(history: PageHistory, subset: str, found: Finding | None, measure: str) -> VerdictLine:
    if found is None:
        return VerdictLine("testing…")
    verdict, direction = found.verdict(measure), STANDARD[measure].direction
    if (level := found.levels.get(measure)) is None:
        is_untested = verdict is Verdict.NOTHING_TO_COMPARE and math.isfinite(found.span_s[0])
        words = "not tested" if is_untested else in_brief(verdict, math.nan, math.nan, direction)
        return VerdictLine(words, False, MEANINGS.get(verdict, ""))
    start_s, end_s = (time_s - history.epoch_at(time_s).offset_s for time_s in found.span_s)
    against = f"{three_digits(level.mean)} in {wording.count(found.n_surrogates, 'surrogate')}"
    details = [
        f"From {start_s:.3f} s to {end_s:.3f} s: {three_digits(level.value)}, against {against}",
        in_full(verdict, level.value, level.mean, level.p, direction),
        MEANINGS.get(verdict),
        found.sample and f"tested on a sample: {found.sample}",
    ]
    words = in_brief(verdict, level.value, level.mean, direction)
    is_synchronous = verdict is Verdict.SYNCHRONOUS
    if is_synchronous and len(shared_noise(history, history.marks.gather(*found.span_s), subset)):
        words, is_synchronous = "may be shared noise", False
    return VerdictLine(words, is_synchronous, "\n".join(filter(None, details)))


class CurveChoice(NamedTuple):
    """Something that the last plot can show."""

    key: str
    title: str
    curve: Curve
    colour: str
    hint: str
    is_burst_size: bool = False
    unit: str = ""

    def caption(self, view: TimeView) -> dict[str, Any]:
        is_peaks = self.is_burst_size or self.curve.rows == "peaks"
        number = view.profiles[CHOSEN].highest if is_peaks else view.mean(CHOSEN)
        return {
            "chosen": self.key,
            "colour": self.colour,
            "value": f"{number:z.3g}" if self.unit and abs(number) < 999 else wording.value(number),
            "meaning": "highest in view" if is_peaks else "mean in view",
            "hint": self.hint,
        }


def curves(history: PageHistory, subset: str) -> dict[str, CurveChoice]:
    """Each rule's own value, and then the measures that have no plot of their own."""
    found = []
    for rule in history.status.rules:
        if history.has((curve := Curve.of_rule(rule)).table):
            line, unit = "target" if rule.is_target else "level", rule.unit or ""
            hint = f"╌ {line}, {unit}" if unit else f"╌ the rule's {line}"
            is_burst_size = bool(unit) and not rule.is_target
            found.append(
                CurveChoice(
                    f"rule:{rule.name}", rule.name, curve, COLOURS["fired"], hint, is_burst_size, unit
                )
            )
    for name, measure in MEASURES.items():
        if name not in STANDARD and history.has(topic_of(name, subset)):
            hint = _hint(measure, history.epochs[-1].sides(subset))
            title = _TITLES.get(measure.averaged, measure.title)
            found.append(
                CurveChoice(name, title, Curve.of_measure(name, subset), MEASURE_COLOURS[name], hint)
            )
    return {choice.key: choice for choice in found}


def _hint(measure: Measure, sides: list[str]) -> str:
    return f"↑ {sides[0]} leads" if sides and not measure.direction else DIRECTIONS[measure.direction]


def choices(history: PageHistory, epoch: AxisEpoch | None) -> dict[str, Any]:
    if epoch is None:
        return {"subsets": [], "colourings": COLOURINGS[:1]}
    return {
        "subsets": list(epoch.subsets),
        "colourings": [name for name in COLOURINGS if name in STANDARD or history.has(name)],
        "n_channels": epoch.facts.n_channels,
        "own_channels": history.channels if epoch.facts.n_channels else None,
        "has_depths": bool(epoch.facts.train_positions_um),
        "has_probe": site_positions_um(epoch) is not None,
    }
