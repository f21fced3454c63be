"""A whole analysis as one HTML file that works offline."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from bokeh.resources import Resources

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._plots.figures import render
from synchroscope.dashboard._views.annotations import MAX_SAVED_LABELS
from synchroscope.dashboard._views.captions import DIRECTIONS, ProfileCaption, VerdictLine, three_digits
from synchroscope.dashboard._views.saved_drawing import Drawing
from synchroscope.dashboard._views.wording import count, duration
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.measures._chance.levels import Level
from synchroscope.measures._chance.verdict import Verdict, in_brief, verdict_of
from synchroscope.stream.client import Message, UserError

_MAX_SUBSETS = 12
_MAX_MATRIX_TRAINS = 2048
_MOST_LEADERS = 32


def save_report(
    path: str | PathLike[str],
    messages: Iterable[Message],
    title: str,
    reference: dict[str, float],
    *,
    summary: Mapping[str, Any] | None = None,
) -> None:
    """Write the raster, the profiles of all trains and of each subset, and the pair matrices of `messages`.

    `reference` maps a measure's name to the height of its dashed line. `summary` is what `analyze` returned:
    the report then shows its values and notes, and its chance levels in place of those lines. The file's
    size and the memory used are bounded, however long the recording is.
    """
    summary = {**(summary or {}), "poisson": reference}
    with closing(Spill()) as spill:
        history = PageHistory(spill)
        for message in messages:
            history.add(message)
        notices = history.notices
        if history.end_s <= history.start_s:
            raise UserError("there is nothing to plot: the recording covers no time")
        drawing = Drawing(history, summary.get("events"), _MAX_SUBSETS)
        notes = [note for note in summary.get("notes") or notices.texts if note != notices.shared_spikes]
        subsets = list(drawing.epoch.subsets)
        if len(subsets) > _MAX_SUBSETS:
            notes.append(f"only the first {_MAX_SUBSETS} of {len(subsets)} subsets are drawn")
        sections = [_section(drawing, "", summary)]
        for name in subsets[:_MAX_SUBSETS]:
            sections.append(_section(drawing, name, summary.get("subsets", {}).get(name, {})))
        if has_too_many := drawing.epoch.n_trains > _MAX_MATRIX_TRAINS:
            notes.append(f"pair matrices are drawn for up to {_MAX_MATRIX_TRAINS:,} trains")
        matrices = [] if has_too_many else drawing.matrices()
        note_on_pairs = drawing.note_on_pairs() if matrices else ""
        facts = list(_facts(history, summary))
    page = render(
        "report.html",
        drawing.plots,
        Resources(mode="inline", components=["bokeh"], log_level="warn"),
        title=title,
        facts=facts,
        notes=notes + drawing.notes,
        remarks=_remarks(history),
        shared_spikes=notices.shared_spikes,
        has_missed=history.marks.has_missed,
        lanes=drawing.lanes,
        order_note=drawing.order_note,
        raster_note=drawing.raster_note,
        raster_px=drawing.raster_px,
        saved=drawing.saved,
        sections=sections,
        matrices=matrices,
        note_on_pairs=note_on_pairs,
        directions=DIRECTIONS,
    )
    try:
        Path(path).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


def _facts(history: PageHistory, summary: Mapping[str, Any]) -> Iterator[str]:
    epochs = history.epochs
    yield count(history.most_trains, "train")
    yield count(history.table("spikes").n_rows, "spike")
    yield f"{history.duration_s:.6g} s" + (f" in {len(epochs)} epochs" if len(epochs) > 1 else "")
    if blanked_s := length_s(history.marks.spans(history.start_s, history.end_s, Mark.BLANKED)):
        yield f"{blanked_s:.3g} s blanked and left out"
    if summary.get("window_s"):
        yield "averages from {:g} s to {:g} s".format(*summary["window_s"])
    yield from epochs[-1].worded_options()


def _remarks(history: PageHistory) -> list[str]:
    """The words on the raster in full, since they are cut short there."""
    lines = [
        f"{time_s - history.epoch_at(time_s).offset_s:.3f} s: {text}"
        for time_s, text in list(history.marks.remarks)[-MAX_SAVED_LABELS:]
    ]
    n_earlier = len(history.marks.remarks) - len(lines)
    return [f"{n_earlier:,} earlier ones are left out"] * bool(n_earlier) + lines


class _ReportSection(NamedTuple):
    """Its plots are named `prefix` and a measure's name."""

    title: str
    prefix: str
    readings: dict[str, ProfileCaption]
    order: str


def _section(drawing: Drawing, subset: str, summary: Mapping[str, Any]) -> _ReportSection:
    """`summary` is the part of `analyze`'s result for these trains, or as much of it as is known."""
    prefix, view = drawing.profiles(subset)
    readings, is_few = {}, summary.get("too_few_spikes")
    if is_few is None:
        is_few = drawing.has_too_few_spikes(subset)
    own = summary.get("surrogates") or {}
    is_sample = own.get("n_trains") != own.get("of_trains") or own.get("time_share", 1) < 1
    for name, measure in STANDARD.items():
        value = _number(summary.get(name, view.mean(name)))
        poisson = _number((summary.get("poisson") or {}).get(name))
        chance = (summary.get("chance") or {}).get(name) or {}
        mean, p = _number(chance.get("mean")), _number(chance.get("p"))
        marked = mean if math.isfinite(mean + p) else poisson
        drawing.fit(prefix + name, view.profiles[name].y_range(marked if math.isfinite(marked) else 0.0))
        if math.isfinite(mean + p):
            level = Level(chance.get("value", value), mean, chance["low"], chance["high"], p)
            drawing.chance_band(prefix + name, level)
            verdict = Verdict(chance.get("verdict") or verdict_of(level, is_few))  # An old summary has none.
            words = in_brief(verdict, level.value, mean, measure.direction)
            lines = [VerdictLine(f"{words}, p = {p:.2g}", verdict is Verdict.SYNCHRONOUS)]
            lines += [VerdictLine(f"Poisson trains give {poisson:.3f}")] * math.isfinite(poisson)
            sample = f"sample {three_digits(level.value)}" * is_sample
            readings[name] = ProfileCaption(three_digits(value), f"chance {mean:.3f}", lines, sample)
        else:
            drawing.poisson_line(prefix + name, poisson)
            lines = [VerdictLine(f"╌ Poisson {poisson:.3f}")] * math.isfinite(poisson)
            readings[name] = ProfileCaption(three_digits(value), "mean", lines)
        if is_few:
            readings[name] = readings[name]._replace(verdicts=[VerdictLine(TOO_FEW)])
    sides, trains = drawing.epoch.sides(subset), count(len(drawing.epoch.trains(subset)), "train")
    title = f"{subset}: between {' and '.join(sides)}" if sides else f"{subset}: {trains}"
    return _ReportSection(title, prefix, readings, _order(summary["order"]) if summary.get("order") else "")


def _order(order: Mapping[str, Any]) -> str:
    chance = order["chance"] or {}
    mean, p = _number(chance.get("mean")), _number(chance.get("p"))
    tested = f" (chance {mean:.3f}, p = {p:.2g})" if math.isfinite(mean + p) else ""
    if order.get("too_few_spikes"):
        tested = f" ({TOO_FEW}, so this may be noise)"
    if "lead" in order:
        lead, lag_ms = three_digits(order["lead"]), three_digits(1000 * _number(order["latency_s"]))
        return f"Lead of the first side {lead}{tested}. The second follows by {lag_ms} ms on average."
    delays_ms = (1000 * _number(order["delays_s"][train]) for train in order["leader_order"])
    trains = [f"{label} ({ms:.1f})" for label, ms in zip(order["leaders"], delays_ms, strict=True)]
    shown = ", ".join(trains[:_MOST_LEADERS]) + ", …" * (len(trains) > _MOST_LEADERS)
    value = three_digits(_number(order["sorted_synfire_indicator"]))
    scale = (
        f", among single spikes within about {duration(own_s)}" if (own_s := order.get("timescale_s")) else ""
    )
    return f"Synfire Indicator {value}{tested} in the best order{scale}, with delays in ms: {shown}"


def _number(value: float | None) -> float:
    return math.nan if value is None else value
