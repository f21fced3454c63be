"""The figures of the report on a plate: the wells as a grid, and each well's effects."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from synchroscope.measures._chance.verdict import SIGNIFICANT
from synchroscope.stream._analysis.averages import QUANTITIES
from synchroscope.stream._analysis.report.effects import Effect
from synchroscope.stream._analysis.report.plates import are_placed, name_places
from synchroscope.stream._analysis.report.style import COLOURS, figure, short
from synchroscope.stream._core.plate import layout

_ROW_IN = 0.11


def save_grids_figure(folder: Path, grids: Mapping[str, Mapping[str, float]]) -> None:
    """`grids` has a value for each well under each title."""
    n_rows = math.ceil(len(grids) / 2)
    with figure([folder / "plate.pdf", folder / "plate.svg"], 2.5 * n_rows) as drawn:
        for axes, (title, values) in zip(drawn.subplots(n_rows, 2).ravel(), grids.items(), strict=True):
            _draw_grid(axes, values)
            axes.set_title(title)


def _draw_grid(axes: Axes, values: Mapping[str, float]) -> None:
    places, shape = layout([*values])
    image, is_placed = np.full(shape, math.nan), are_placed(places)
    image[tuple(np.transpose([*places.values()]))] = list(values.values())
    top = np.nan_to_num(image).max() or 1.0
    axes.imshow(image, "Blues", vmin=0, vmax=top, aspect="auto")
    for (well, value), (row, column) in zip(values.items(), places.values(), strict=True):
        text = "-" if math.isnan(value) else f"{value:.2g}" if value < 10 else f"{value:.0f}"
        text = text if is_placed else f"{short(well, 12)}\n{text}"
        colour = "white" if value > 0.6 * top else "black"
        axes.text(
            column, row, text, ha="center", va="center", color=colour, fontsize=min(7, 66 / image.shape[1])
        )
    name_places(axes, shape, is_placed)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(True)


def save_effects_figure(
    folder: Path,
    wells: Sequence[str],
    shown: Mapping[tuple[str, str], Sequence[tuple[str, Effect, float]]],
) -> None:
    """For each rule and group, a row for each well that has an effect. `shown` has corrected p-values."""
    names = [[well for well in wells if well in {own[0] for own in each}] for each in shown.values()]
    heights_in = [1.0 + _ROW_IN * len(own) for own in names]
    with figure([folder / "effects.pdf", folder / "effects.svg"], sum(heights_in)) as drawn:
        parts = drawn.subfigures(len(shown), squeeze=False, height_ratios=heights_in)[:, 0]
        for part, ((rule, group), effects), rows in zip(parts, shown.items(), names, strict=True):
            panels = dict(zip(QUANTITIES, part.subplots(1, len(QUANTITIES), sharey=True), strict=True))
            for well, effect, p in effects:
                colour = COLOURS["stimulated" if p < SIGNIFICANT else "observed"]
                row, axes = rows.index(well), panels[effect.measure]
                axes.plot(
                    [effect.low, effect.high],
                    [row, row],
                    effect.change,
                    row,
                    "o",
                    color=colour,
                    markersize=2.5,
                )
            for measure, axes in panels.items():
                axes.axvline(0, color="black", linewidth=0.5, linestyle=":")
                axes.set(title=QUANTITIES[measure], ylim=(len(rows) - 0.5, -0.5))
                axes.set_yticks(range(len(rows)), [short(well, 12) for well in rows], fontsize=6)
                axes.locator_params(axis="x", nbins=4)
            part.suptitle(f"Rule {short(rule, 40)}: {short(group, 60)}")
            part.supxlabel(
                f"After minus before, with 95 % confidence. Orange: p < {SIGNIFICANT:g} after Holm's "
                "correction for the wells.",
                fontsize=7,
            )
