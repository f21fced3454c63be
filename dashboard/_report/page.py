"""Putting the saved report together."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from bokeh.resources import Resources

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.history import History
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._plots.html import render
from synchroscope.dashboard._report.drawing import Drawing
from synchroscope.dashboard._report.sections import section
from synchroscope.dashboard._views.choices import DIRECTIONS
from synchroscope.dashboard._views.wording import count
from synchroscope.stream.client import Message, UserError

_MAX_SUBSETS = 12
_MAX_MATRIX_TRAINS = 2048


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
        history = History(spill)
        for message in messages:
            history.add(message)
        notices = history.notices
        if history.end_s <= history.start_s:
            raise UserError("there is nothing to plot: the recording covers no time")
        drawing = Drawing(history)
        notes = [note for note in summary.get("notes") or notices.texts if note != notices.shared_spikes]
        subsets = list(drawing.epoch.subsets)
        if len(subsets) > _MAX_SUBSETS:
            notes.append(f"only the first {_MAX_SUBSETS} of {len(subsets)} subsets are drawn")
        sections = [section(drawing, "", summary)]
        for name in subsets[:_MAX_SUBSETS]:
            sections.append(section(drawing, name, summary.get("subsets", {}).get(name, {})))
        if has_too_many := drawing.epoch.n_trains > _MAX_MATRIX_TRAINS:
            notes.append(f"pair matrices are drawn for up to {_MAX_MATRIX_TRAINS:,} trains")
        matrices = [] if has_too_many else drawing.matrices()
        facts = list(_facts(history, summary))
    page = render(
        "report.html",
        drawing.plots,
        Resources(mode="inline", components=["bokeh"], log_level="warn"),
        title=title,
        facts=facts,
        notes=notes,
        shared_spikes=notices.shared_spikes,
        has_missed=history.marks.has_unmeasured,
        lanes=drawing.lanes,
        sections=sections,
        matrices=matrices,
        directions=DIRECTIONS,
    )
    try:
        Path(path).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


def _facts(history: History, summary: Mapping[str, Any]) -> Iterator[str]:
    epochs = history.epochs
    yield count(max(epoch.n_trains for epoch in epochs), "train")
    yield count(history.table("spikes").n_rows, "spike")
    duration_s = sum(epoch.end_s - epoch.start_s for epoch in epochs)
    yield f"{duration_s:.6g} s" + (f" in {len(epochs)} epochs" if len(epochs) > 1 else "")
    if blanked_s := length_s(history.marks.spans(history.start_s, history.end_s, Mark.BLANKED)):
        yield f"{blanked_s:.3g} s blanked and left out"
    if summary.get("window_s"):
        yield "averages from {:g} s to {:g} s".format(*summary["window_s"])
    yield from epochs[-1].worded_options()
