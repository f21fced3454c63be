"""What the page's menus can offer, given what the engine publishes."""

from typing import Any, NamedTuple

from synchroscope.dashboard._data.epoch import Epoch, topic_of
from synchroscope.dashboard._data.history import History
from synchroscope.dashboard._plots.theme import COLOURS, MEASURE_COLOURS
from synchroscope.dashboard._plots.time_plots import CHOSEN
from synchroscope.dashboard._views import wording
from synchroscope.dashboard._views.channels import site_positions_um
from synchroscope.dashboard._views.profile import Curve
from synchroscope.dashboard._views.time_view import COLOURINGS, TimeView
from synchroscope.measures._catalog import MEASURES, STANDARD, Measure

DIRECTIONS = {1: "↑ more synchronous", -1: "↓ more synchronous", 0: "↑ low numbers lead"}


class Choice(NamedTuple):
    """Something that the last plot can show."""

    key: str
    title: str
    curve: Curve
    colour: str
    hint: str

    def caption(self, view: TimeView) -> dict[str, Any]:
        is_peaks = self.curve.rows == "peaks"
        number = view.profiles[CHOSEN].highest if is_peaks else view.mean(CHOSEN)
        return {
            "chosen": self.key,
            "colour": self.colour,
            "value": wording.value(number),
            "meaning": "highest in view" if is_peaks else "mean in view",
            "hint": self.hint,
        }


def curves(history: History, subset: str) -> dict[str, Choice]:
    """Each rule's own value, and then the measures that have no plot of their own."""
    found = []
    for rule in history.status.rules:
        if history.has((curve := Curve.of_rule(rule)).table):
            found.append(
                Choice(f"rule:{rule.name}", rule.name, curve, COLOURS["fired"], "╌ the rule's level")
            )
    for name, measure in MEASURES.items():
        if name not in STANDARD and history.has(topic_of(name, subset)):
            hint = _hint(measure, history.epochs[-1].sides(subset))
            title = _TITLES.get(measure.averaged, measure.title)
            found.append(Choice(name, title, Curve.of_measure(name, subset), MEASURE_COLOURS[name], hint))
    return {choice.key: choice for choice in found}


_TITLES = {"train_order": "Spike Train Order"}  # Of profiles that are not a measure's `value`.


def _hint(measure: Measure, sides: list[str]) -> str:
    return f"↑ {sides[0]} leads" if sides and not measure.direction else DIRECTIONS[measure.direction]


def choices(history: History, epoch: Epoch | None) -> dict[str, Any]:
    if epoch is None:
        return {"subsets": [], "colourings": COLOURINGS[:1]}
    return {
        "subsets": list(epoch.subsets),
        "colourings": [name for name in COLOURINGS if name in STANDARD or history.has(name)],
        "n_channels": epoch.facts.n_channels,
        "has_depths": bool(epoch.facts.train_positions_um),
        "has_probe": site_positions_um(epoch) is not None,
    }
