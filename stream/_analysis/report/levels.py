"""The figure of `calibrate --plot`: what each level of a rule gains and costs."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from msgspec import UNSET

from synchroscope.stream._analysis.report.style import COLOURS, figure, short
from synchroscope.stream._rules.calibration import Rates
from synchroscope.stream._rules.kind import RuleSettings

_ORANGE, _BLUE, _GREY = COLOURS.values()
_PAGE = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>Calibration</title>\n{}</html>\n'


class Curve(NamedTuple):
    rule: RuleSettings
    points: Sequence[Rates]
    chosen: float | None


def save_levels_figure(path: Path, curves: Sequence[Curve], as_page: bool) -> None:
    """A row for each rule."""
    with figure([] if as_page else [path], 2.4 * len(curves)) as drawn:
        for part, curve in zip(drawn.subfigures(len(curves), squeeze=False)[:, 0], curves, strict=True):
            _draw_rule(part, curve)
        if as_page:
            drawn.savefig(text := io.StringIO(), format="svg")
            path.write_text(_PAGE.format(text.getvalue()[text.getvalue().index("<svg") :]), "utf-8")


def _draw_rule(part: FigureBase, curve: Curve) -> None:
    rule, points = curve.rule, sorted(set(curve.points), key=lambda own: own.level or 0.0)
    levels = [own.level or 0.0 for own in points]

    def draw(axes: Axes, key: str, label: str, colour: str, scale: float = 1.0) -> None:
        values = np.array([getattr(own, key) for own in points], np.float64)
        axes.plot(levels, scale * values, ".-", color=colour, label=label, markersize=4, clip_on=False)

    is_scored = points[0].f1 is not UNSET
    *scores, rates = panels = part.subplots(1, 3 if is_scored else 1, squeeze=False, sharex=True)[0]
    if is_scored:
        shares, latency = scores
        for key, label, colour in (
            ("precision", "precision", _BLUE),
            ("recall", "recall", _ORANGE),
            ("f1", "F1", "k"),
        ):
            draw(shares, key, label, colour)
        shares.set(ylim=(0, 1), ylabel="share")
        draw(latency, "latency_s", "", "k", 1000)
        latency.set(ylim=(0, None), ylabel="median time into the event (ms)")
    draw(rates, "per_minute", "in the baseline", "k")
    draw(rates, "chance_per_minute", "by chance", _GREY)
    rates.set_yscale("symlog", linthresh=1)
    rates.yaxis.set_major_formatter("{x:g}")
    rates.set(ylim=(0, None), ylabel="decisions a minute")
    for axes in panels:
        axes.set_xlabel(f"level ({rule.level_key})")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=all(own.is_integer() for own in levels)))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.01), ncols=3, columnspacing=1, borderpad=0)
        if curve.chosen is not None:
            axes.axvline(curve.chosen, color=_GREY, linestyle="--", zorder=0)
    choice = "" if curve.chosen is None else f": {rule.level_key} = {curve.chosen:g} is chosen (dashed)"
    part.suptitle(f"{short(rule.name)}, a rule of the kind {short(rule.kind_name)}{choice}")
