"""The figure of `analyze --plot`, for formats other than HTML."""

from pathlib import Path
from typing import Any

from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.stream._analysis.outcome import Outcome
from synchroscope.stream._analysis.record import deliveries_by_trigger
from synchroscope.stream._analysis.report.glance import Glance
from synchroscope.stream._analysis.report.matrices import draw_order, draw_pair_matrices
from synchroscope.stream._analysis.report.style import figure, short
from synchroscope.stream._analysis.report.trials import group_of
from synchroscope.stream._analysis.values import whole_members
from synchroscope.stream._config.load import Config


def save_analysis_figure(
    path: Path, title: str, result: dict[str, Any], outcome: Outcome, config: Config
) -> None:
    """The whole recording, whatever the windows. Only its chance level is theirs."""
    settings, decisions, order = config.measures, result["decisions"], result["order"]
    members = whole_members(outcome.epochs, settings)
    heights_in = [4.6 + 0.6 * bool(decisions), *[2.2] * bool(members), *[2.2] * bool(order)]
    with figure([path], sum(heights_in)) as drawn:
        parts = drawn.subfigures(len(heights_in), squeeze=False, height_ratios=heights_in)[:, 0]
        glance = Glance(parts[0], outcome.epochs, bool(decisions))
        glance.draw_spikes(order and order["leader_order"])
        glance.draw_measures(settings)
        for name, level in (result["chance"] or {}).items():
            glance.profiles[name].axhline(level["mean"], color="#999999", linestyle="--", label="chance")
        glance.draw_legend()
        if decisions:
            glance.draw_decisions(decisions, _groups(result), ())
        parts[0].suptitle(
            short(title, 80) + f", with its decisions as {result['decisions_source']}" * bool(decisions)
        )
        if members:
            draw_pair_matrices(parts[1], members, MeasureOptions(**settings.options))
        if order:
            draw_order(parts[-1], order)


def _groups(result: dict[str, Any]) -> list[str | None]:
    if result["decisions_source"] != "recorded":
        return ["would fire" if own["outcome"] == "fired" else None for own in result["decisions"]]
    delivered = deliveries_by_trigger(result["deliveries"])
    return [group_of(own, delivered.get(own.get("trigger_seq"), {})) for own in result["decisions"]]
