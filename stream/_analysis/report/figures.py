"""The figures of `analyze --plot` and of `report`, with their panels of responses and of pairs."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._chance.epochs import MeasureClock, MeasureOptions
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.averages import (
    QUANTITIES,
    SetSegment,
    epochs_left_out,
    whole_segments,
    with_same_trains,
)
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.record import recorded
from synchroscope.stream._analysis.report.effects import Mean, effects_of
from synchroscope.stream._analysis.report.holding import BIN_S, Bin
from synchroscope.stream._analysis.report.overview import Overview
from synchroscope.stream._analysis.report.style import COLOURS, OTHER_COLOURS, figure, short
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream._analysis.result import AnalysisResult, Ranking
from synchroscope.stream._config import Config
from synchroscope.stream._wire.messages import BlockHeader, ChanceHeader
from synchroscope.stream.recording import Recording

_MOST_LABELS = 12
_STATE_COLOURS = COLOURS | {"holding": COLOURS["stimulated"]}
_STATE_COLOURS |= zip(("gated", "partly gated", "settling"), OTHER_COLOURS, strict=False)


def save_analysis_figure(
    path: Path, title: str, result: AnalysisResult, log: PassLog, config: Config
) -> None:
    """The whole recording, whatever the windows. Only its chance level is theirs."""
    settings, decisions, order = config.measures, result.decisions.shown, result.all_trains.ranking
    segments = whole_segments(log.epochs, settings)
    heights_in = [4.6 + 0.6 * bool(decisions), *[2.2] * bool(segments), *[2.2] * bool(order)]
    with figure([path], sum(heights_in)) as drawn:
        parts = drawn.subfigures(len(heights_in), squeeze=False, height_ratios=heights_in)[:, 0]
        overview = Overview(parts[0], log.epochs, bool(decisions))
        overview.draw_spikes(order.leader_order if order else None)
        overview.draw_measures(settings)
        for name, level in (result.all_trains.chance or {}).items():
            overview.profiles[name].axhline(level.mean, color="#999999", linestyle="--", label="chance")
        overview.draw_legend()
        if decisions:
            overview.draw_decisions(decisions, result.decisions.shown_fates, ())
        parts[0].suptitle(
            short(title, 80)
            + ", too few spikes to judge" * result.all_trains.too_few_spikes
            + f", with its decisions as {result.decisions.source}" * bool(decisions)
        )
        if segments:
            _draw_pair_matrices(parts[1], segments, MeasureOptions(**settings.options))
        if order:
            _draw_order(parts[-1], order)


def save_run_figures(
    folder: Path, recording: Recording, config: Config, log: PassLog, trials: Trials, bins: Sequence[Bin]
) -> None:
    def paths(stem: str) -> list[Path]:
        return [folder / f"{stem}.pdf", folder / f"{stem}.svg"]

    blocks, colours = recorded(recording, BlockHeader), _colours(trials)
    with figure(paths("run"), 5.4) as drawn:
        overview = Overview(drawn, log.epochs, with_decisions=bool(trials.decisions or blocks))
        overview.draw_spikes()
        overview.draw_measures(config.measures)
        overview.draw_live_chance(map(ChanceHeader.of, recording.messages(["chance"])))
        overview.draw_legend()
        if trials.decisions or blocks:
            rows = [group or fate for group, fate in zip(trials.group_of, trials.fates, strict=True)]
            overview.draw_decisions(trials.decisions, rows, blocks, colours)
    if rules := [name for name, groups in trials.groups.items() if groups]:
        with figure(paths("responses"), 3.2 * len(rules)) as drawn:
            for part, rule in zip(drawn.subfigures(len(rules), squeeze=False)[:, 0], rules, strict=True):
                _draw_responses(part, trials, rule, colours)
    if clamps := dict.fromkeys(own.rule for own in bins):
        with figure(paths("clamp"), 3.0 * len(clamps)) as drawn:
            for part, rule in zip(drawn.subfigures(len(clamps), squeeze=False)[:, 0], clamps, strict=True):
                _draw_hold(part, [own for own in bins if own.rule == rule])
    if segments := whole_segments(log.epochs, config.measures):
        with figure(paths("pairs"), 2.4) as drawn:
            _draw_pair_matrices(drawn, segments, MeasureOptions(**config.measures.options))


def _colours(trials: Trials) -> dict[str, str]:
    """A group has one colour in all figures, and a rule's first has that of stimulated trials."""
    colours = dict(COLOURS)
    for groups in trials.groups.values():
        taken = {colours.get(group) for group in groups}
        free = [own for own in dict.fromkeys((COLOURS["stimulated"], *OTHER_COLOURS)) if own not in taken]
        colours |= zip([own for own in groups if own not in colours], itertools.cycle([*free, "black"]))
    return colours


def _draw_hold(figure: FigureBase, bins: Sequence[Bin]) -> None:
    """Above, the measure and its target. Below, the rate of stimuli. The epochs are laid end to end."""
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    steps_s = [b.start_s - a.start_s if a.epoch == b.epoch else BIN_S for a, b in itertools.pairwise(bins)]
    starts_s = np.cumsum([bins[0].start_s, *steps_s])
    values, targets, stimuli_hz = np.transpose([(own.value, own.target, own.stimuli_hz) for own in bins])
    above.hlines(targets, starts_s, starts_s + BIN_S, "black", linewidth=0.6, label="target")
    for state in dict.fromkeys(own.state for own in bins):
        is_in = np.array([own.state == state for own in bins])
        colour = _STATE_COLOURS.get(state, "black")
        above.plot(starts_s[is_in] + BIN_S / 2, values[is_in], "o", markersize=3, color=colour, label=state)
    below.bar(starts_s, stimuli_hz, BIN_S, align="edge", color=COLOURS["stimulated"])
    above.set(ylabel=QUANTITIES[bins[0].measure], ylim=(0, 1.15 * np.nanmax([values, targets]) or 1))
    above.legend(ncols=8, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    is_one_epoch = bins[0].epoch == bins[-1].epoch
    below.set(
        ylabel="Stimuli a second", xlabel=f"Time{'' if is_one_epoch else ', with the epochs end to end'} (s)"
    )
    figure.align_ylabels([above, below])
    figure.suptitle(f"Clamp {short(bins[0].rule, 60)}, in bins of {BIN_S:g} s")


def _draw_responses(figure: FigureBase, trials: Trials, rule: str, colours: dict[str, str]) -> None:
    """Above, each quantity's mean over the trials with its 95 % confidence band. Below, its change.

    A bar along the time axis shows when a group's stimuli came, if they waited.
    """
    courses, changes = figure.subplots(2, len(QUANTITIES), height_ratios=[3, 2])
    centres_s = (trials.bin_edges_s[:-1] + trials.bin_edges_s[1:]) / 2
    groups = trials.groups[rule]
    onset = "event" if trials.rules[rule].treatments else "decision"
    few = {own.group for own in effects_of(trials) if own.rule == rule and own.too_few_spikes}
    for place, (group, indices) in enumerate(groups.items()):
        course, change = Mean.of(trials.binned[indices]), Mean.of((trials.after - trials.before)[indices])
        colour = colours[group]
        waits_s = [own for own in trials.waits_s(indices) if 0 < own < trials.window_s]
        for i, (above, below) in enumerate(zip(courses, changes, strict=True)):
            if waits_s:
                bar = [min(waits_s), max(waits_s)], [0.015 * (place + 1)] * 2
                above.plot(*bar, "|-", markersize=3, color=colour, transform=above.get_xaxis_transform())
            if group in trials.compared(rule):
                low, high = (course.value[i] + sign * course.reach[i] for sign in (-1, 1))
                top = 1.0 if i < len(QUANTITIES) - 1 else np.inf
                above.plot(centres_s, course.value[i], color=colour, zorder=3 - place / 10)
                above.fill_between(
                    centres_s, low.clip(0), high.clip(0, top), color=colour, alpha=0.25, linewidth=0
                )
            if group in few and i < len(STANDARD):
                where = below.get_xaxis_transform()
                below.text(
                    place, 0.5, "too few spikes", rotation=90, ha="center", va="center", transform=where
                )
                below.errorbar(place, math.nan, fmt="o", markersize=3, color=colour)  # For the legend.
                continue
            below.errorbar(place, change.value[i], change.reach[i], fmt="o", markersize=3, color=colour)
    for above, below, title in zip(courses, changes, QUANTITIES.values(), strict=True):
        above.axvline(0, color="black", linewidth=0.5, linestyle=":")
        above.set(title=title, xlabel=f"Time from {onset} (s)", xlim=trials.bin_edges_s[[0, -1]])
        above.locator_params(axis="x", nbins=3)
        below.axhline(0, color="black", linewidth=0.5, linestyle=":")
        below.set(xlim=(-0.6, len(groups) - 0.4), xticks=[])
    courses[0].set_ylabel("Mean, 95 % confidence")
    changes[0].set_ylabel("After minus before")
    figure.align_ylabels([courses[0], changes[0]])
    figure.suptitle(f"Rule {short(rule, 60)}")
    labels = [f"{short(group)} (n = {len(own):,})" for group, own in groups.items()]
    figure.legend(changes[0].containers, labels, loc="outside lower center", ncols=min(len(groups), 4))


def _draw_pair_matrices(figure: FigureBase, segments: list[SetSegment], options: MeasureOptions) -> None:
    """Over the whole of those epochs that have the same trains. Brighter is more synchronous."""
    if note := epochs_left_out(segments):
        figure.supxlabel(note.capitalize(), fontsize=7)
    segments = with_same_trains(segments)
    for axes, measure in zip(figure.subplots(1, len(STANDARD)), STANDARD.values(), strict=True):
        matrix = reduce(lambda a, b: a.plus(b), (_totals(measure, own, options) for own in segments)).matrix()
        _draw(
            axes,
            matrix,
            segments[0].labels,
            measure.title,
            cmap="viridis" if measure.direction > 0 else "viridis_r",
        )


def _draw_order(figure: FigureBase, order: Ranking) -> None:
    """The order matrix, the latencies and the delays, with the trains from leader to follower."""
    *images, delays = figure.subplots(1, 3)
    places = np.ix_(order.leader_order, order.leader_order)
    matrices = order.order_matrix[places], 1000 * order.latency_matrix_s[places]
    for axes, matrix, title in zip(images, matrices, ("Net leads of the row", "Latency (ms)"), strict=True):
        reach = np.abs(np.nan_to_num(matrix)).max() or 1.0
        _draw(axes, matrix, order.leaders, title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    delays_ms = 1000 * order.delays_s[order.leader_order]
    delays.plot(delays_ms, range(len(delays_ms)), "k.", markersize=3)
    delays.set(title="Delay of each train", xlabel="ms", ylim=(len(delays_ms) - 0.5, -0.5), box_aspect=1)
    delays.set_yticks(*_ticks(order.leaders), fontsize=6)


def _totals(measure: Measure, segment: SetSegment, options: MeasureOptions) -> Any:
    view = MeasureClock(segment.frame, measure)
    stream = measure.build(segment.frame.n_trains, start_s=view.start_s, pairs=True, **vars(options))
    for block in segment.epoch.blocks(segment.trains, segment.frame.start_s, segment.frame.end_s):
        times_s, trains = view.spikes(*block)
        if len(times_s):
            stream.update(times_s, trains, times_s[-1])
    stream.finish(view.end_s)
    return stream._pair_totals()


def _draw(axes: Axes, matrix: Floats, labels: Sequence[str], title: str, **colours: Any) -> None:
    """The diagonal says nothing, and would take up the range of the colours."""
    np.fill_diagonal(matrix, math.nan)
    image = axes.imshow(np.ma.masked_invalid(matrix), interpolation="nearest", **colours)
    axes.set(title=title, facecolor="#DDDDDD")
    axes.set_xticks(*_ticks(labels), fontsize=6, rotation=90)
    axes.set_yticks(*_ticks(labels), fontsize=6)
    axes.spines[:].set_visible(True)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=6)


def _ticks(labels: Sequence[str]) -> tuple[range, list[str]]:
    places = range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS))
    return places, [short(labels[place], 10) for place in places]
