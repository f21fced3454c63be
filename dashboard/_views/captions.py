"""What stands beside the plots: each profile's mean against chance, and the choices in the menus."""

import math
from typing import Any, NamedTuple

from synchroscope.dashboard._data.epoch import AxisEpoch, topic_of
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._plots.theme import COLOURS, MEASURE_COLOURS
from synchroscope.dashboard._plots.time_plots import CHOSEN
from synchroscope.dashboard._views import wording
from synchroscope.dashboard._views.annotations import shared_noise
from synchroscope.dashboard._views.chance import Comparison, has_too_few_spikes, pooled, windows_in
from synchroscope.dashboard._views.channels import site_positions_um
from synchroscope.dashboard._views.time_view import COLOURINGS, Curve, TimeView
from synchroscope.measures._catalog import MEASURES, STANDARD, Measure
from synchroscope.measures._chance.enough import TOO_FEW

DIRECTIONS = {1: "↑ more synchronous", -1: "↓ more synchronous", 0: "↑ low numbers lead"}
_TITLES = {"train_order": "Spike Train Order"}  # Of profiles that are not a measure's `value`.


class ProfileCaption(NamedTuple):
    """`verdicts` has words, and whether they tell of synchrony, for the view and for all that is held."""

    value: str
    chance: str
    verdicts: list[tuple[str, bool]]


def verdict(value: float, chance: float, direction: int, exceeds_chance: bool) -> str:
    """One-sided, like the test: it only asks whether there is more synchrony than chance gives."""
    side = "above" if direction > 0 else "below"
    if not exceeds_chance:
        return f"not {side} chance"
    ratio = value / chance if chance > 0 else math.inf
    if ratio > 100:
        return "far above chance"
    if ratio >= 2:
        return f"above chance, {ratio:.{1 if ratio < 10 else 0}f}\N{MULTIPLICATION SIGN}"
    return f"{100 * abs(ratio - 1):.{1 if abs(ratio - 1) < 0.01 else 0}f}% {side} chance"


def reading(history: PageHistory, view: TimeView, measure: str) -> ProfileCaption:
    subset, grid = view.shape.subset, view.grid
    windows = windows_in(history, measure, subset, grid.start_s, grid.end_s)
    whole = pooled(windows_in(history, measure, subset, history.start_s, history.end_s))
    overall = []
    if whole is not None:
        span = wording.duration(whole.end_s - whole.start_s)
        overall = [_verdict(history, whole, measure, subset, f"all {span}")]
    if (shown := pooled(windows)) is not None:
        span = "in view" if shown.start_s >= grid.start_s else f"last {shown.end_s - shown.start_s:.0f} s"
        in_view = _verdict(history, shown, measure, subset, span)
        return ProfileCaption(wording.value(shown.value), wording.value(shown.mean), [in_view, *overall])
    if len(windows) or has_too_few_spikes(history, subset, grid.start_s, grid.end_s):
        reason = f"{TOO_FEW} in view"
    elif history.chance_ready_in_s is None:
        reason = "no chance level to compare with"
    elif history.chance_ready_in_s and history.epoch_at(grid.end_s).is_open:
        reason = f"chance level in {history.chance_ready_in_s:.0f} s"
    else:
        reason = "too early for a chance level"
    return ProfileCaption(wording.value(view.mean(measure)), wording.UNKNOWN, [(reason, False), *overall])


def _verdict(
    history: PageHistory, found: Comparison, measure: str, subset: str, span: str
) -> tuple[str, bool]:
    if has_too_few_spikes(history, subset, found.start_s, found.end_s):
        return f"{span}: {TOO_FEW}", False
    direction = STANDARD[measure].direction
    is_synchronous = found.exceeds_chance(direction)
    if is_synchronous and len(
        shared_noise(history, history.marks.gather(found.start_s, found.end_s), subset)
    ):
        return f"{span}: may be shared noise", False
    return f"{span}: {verdict(found.value, found.mean, direction, is_synchronous)}", is_synchronous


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
