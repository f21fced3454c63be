"""What is drawn over the raster and the profiles, and the lanes of marks above them."""

import numpy as np

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark, Marks
from synchroscope.dashboard._data.pixel_columns import Columns, Floats, Grid
from synchroscope.dashboard._data.row_store import Rows

_TTL_LANE = "TTL rises"
_MAX_LINES = 60  # More marks than this would hide the data, so only their symbols are drawn.
_MAX_LANES = 12
_MAX_LABELS, _MAX_LABEL_LENGTH = 12, 48
MAX_SAVED_LABELS = 300
_MAX_STRETCHES = 200
_LETTER_PX, _SYMBOL_PX = 6, 14
_BANDS = {
    "gaps": [Mark.GAP],
    "missed": [Mark.MISSED, Mark.MISSED_PROFILE],
}


def annotations(history: PageHistory, grid: Grid, subset: str, is_whole: bool = False) -> dict[str, Columns]:
    """`is_whole` keeps more than one screen has room for, for a page that zooms by itself."""
    n_labels, n_lines = (MAX_SAVED_LABELS,) * 2 if is_whole else (_MAX_LABELS, _MAX_LINES)
    epochs = [e for e in history.epochs if e.end_s >= grid.start_s and e.start_s <= grid.end_s]
    epochs = epochs or [history.epoch_at(grid.end_s)]
    marks = history.marks.gather(grid.start_s, grid.end_s)
    timed = epochs if is_whole else epochs[:: len(epochs) // _MAX_STRETCHES + 1]
    sources = {"unheld": _unheld(history, epochs, grid), "clock": _clock(timed)}
    for name, kinds in _BANDS.items():
        spans = marks[np.isin(marks["kind"], kinds)]
        sources[name] = _bands(grid, spans["time_s"], spans["end_s"])
    sources |= _blanking(grid, marks[marks["kind"] == Mark.BLANKED])
    noise = shared_noise(history, marks, subset)
    sources["shared_noise"] = _bands(grid, noise["time_s"], noise["end_s"])
    for kind in (Mark.FIRED, Mark.TTL):
        times_s = _distinct(grid, marks["time_s"][marks["kind"] == kind])
        sources[f"{kind.name.lower()}_lines"] = {"x": times_s[: len(times_s) * (len(times_s) <= _MAX_LINES)]}
    opened = [e for e in epochs if e.start_s >= grid.start_s and e is not history.epochs[0]]
    remarks = [remark for remark in history.marks.remarks if grid.start_s <= remark[0] <= grid.end_s]
    sources["epochs"] = {"x": _distinct(grid, np.array([epoch.start_s for epoch in opened]))}
    sources["remarks"] = {"x": _distinct(grid, np.array([time_s for time_s, _ in remarks[-n_lines:]]))}
    labels = [(e.start_s, f"new epoch: {e.facts.cause}") for e in opened[-n_labels:]]
    missed_s = marks["time_s"][marks["kind"] == Mark.MISSED]
    labels += [(float(time_s), "messages missed") for time_s in missed_s[-n_labels:]]
    sources["labels"] = _labels(grid, remarks[-n_labels:] + labels)
    return sources


def _blanking(grid: Grid, spans: Rows) -> dict[str, Columns]:
    """Many brief ones, each widened to whole columns, would hide the data. So those are drawn faintly."""
    is_brief = spans["end_s"] - spans["time_s"] < 2 * grid.step_s
    is_faint = is_brief & (np.count_nonzero(is_brief) > _MAX_LINES)
    return {
        name: _bands(grid, spans["time_s"][own], spans["end_s"][own])
        for name, own in (("blanked", ~is_faint), ("often_blanked", is_faint))
    }


def shared_noise(history: PageHistory, marks: Rows, subset: str) -> Rows:
    """Those of the marks that report shared noise on any of the trains in view."""
    noise: Rows = marks[marks["kind"] == Mark.SHARED_NOISE]
    if not subset or not len(noise):
        return noise
    epoch = history.epoch_at(noise["end_s"][-1])
    shown = set(epoch.trains(subset))
    touches = np.array([not shown.isdisjoint(epoch.trains(name)) for name in history.marks.details])
    return noise.compress(touches[noise["detail"]])


def lane_names(history: PageHistory) -> list[str]:
    """The rules, and last the TTL lines if any has risen. Rules that do not fit share a lane."""
    rules = [rule.name for rule in history.status.rules]
    rules = list(
        dict.fromkeys(rules + [own.source for own in history.marks.names if own.kind is not Mark.TTL])
    )
    if len(rules) > _MAX_LANES:
        rules[_MAX_LANES - 1 :] = ["other rules"]
    return rules + [_TTL_LANE] * any(own.kind is Mark.TTL for own in history.marks.names)


def lane_range(lanes: list[str]) -> tuple[float, float]:
    return max(1, len(lanes)) - 0.5, -0.5


def lane_sources(store: Marks, grid: Grid, lanes: list[str]) -> dict[str, Columns]:
    marks = store.gather(grid.start_s, grid.end_s)
    marks = marks[marks["name"] >= 0]
    lane_of = [
        len(lanes) - 1 if kind is Mark.TTL else lanes.index(name) if name in lanes else _MAX_LANES - 1
        for kind, name, _ in store.names
    ]
    lane = np.array(lane_of, np.int64)[marks["name"]]
    order = np.lexsort((marks["kind"], marks["time_s"], lane))
    marks, lane = marks[order], lane[order]
    # On a line through all lanes, with each mark's place in pixels.
    place_px = lane * 2 * grid.n + (marks["time_s"] - grid.start_s) / grid.step_s
    sources: dict[str, Columns] = {"lanes": {"y": list(range(len(lanes)))}}
    for kind in (Mark.FIRED, Mark.SHAM, Mark.WITHHELD, Mark.TTL, Mark.UNDELIVERED, Mark.DOUBTFUL):
        own = np.flatnonzero(marks["kind"] == kind)
        cells = marks["time_s"][own] // (3 * grid.step_s) * (_MAX_LANES + 1) + lane[own]
        own = own[np.unique(cells, return_index=True)[1]]
        sources[kind.name.lower()] = {"x": marks["time_s"][own], "y": lane[own]}
    words = [detail.replace("_", " ") for detail in store.details]
    needed_px = np.array([_SYMBOL_PX + _LETTER_PX * len(text) for text in words])[marks["detail"]]
    room_px = np.minimum(np.diff(place_px, append=np.inf), (grid.end_s - marks["time_s"]) / grid.step_s)
    worded = np.flatnonzero((marks["detail"] > 0) & (room_px > needed_px))
    texts = [words[detail] for detail in marks["detail"][worded]]
    return sources | {"outcomes": {"x": marks["time_s"][worded], "y": lane[worded], "text": texts}}


def _distinct(grid: Grid, times_s: Floats) -> Floats:
    return np.asarray(times_s[np.unique(times_s // (3 * grid.step_s), return_index=True)[1]])


def _bands(grid: Grid, starts_s: Floats, ends_s: Floats) -> Columns:
    """Spans merged into whole columns, so that the shortest is still seen."""
    first, last = (
        grid.columns(np.clip(s, grid.start_s, grid.end_s)).clip(0, grid.n - 1) for s in (starts_s, ends_s)
    )
    # Sorted apart, a start that lies beyond the end before it is where no span is open.
    first, stop = np.sort(first), np.sort(last) + 1
    is_apart = first[1:] > stop[:-1]
    x0, x1 = np.append(first[:1], first[1:][is_apart]), np.append(stop[:-1][is_apart], stop[-1:])
    return {"x0": (grid.first + x0) * grid.step_s, "x1": (grid.first + x1) * grid.step_s}


def _unheld(history: PageHistory, epochs: list[AxisEpoch], grid: Grid) -> Columns:
    starts_s = np.array([max(epoch.start_s, history.start_s) for epoch in epochs])
    ends_s = np.array([epoch.end_s for epoch in epochs])
    # The last column is only partly over; marks of absence there would flicker.
    unheld = np.array([np.append(grid.start_s - grid.step_s, ends_s), np.append(starts_s, grid.end_s)])
    unheld = unheld[:, unheld[1] - unheld[0] > 1.01 * grid.step_s]
    return _bands(grid, np.where(unheld[0] < grid.start_s, -np.inf, unheld[0]), unheld[1])


def _clock(epochs: list[AxisEpoch]) -> Columns:
    """Where the offset between the axis and the rig's time changes."""
    changes = [b for a, b in zip([None, *epochs], epochs, strict=False) if not a or a.offset_s != b.offset_s]
    return {"x": [e.start_s for e in changes], "offset": [e.offset_s for e in changes]}


def _labels(grid: Grid, labels: list[tuple[float, str]]) -> Columns:
    """As many as have room, the first in the list first. None reaches past the right edge."""
    placed: list[tuple[float, float, str]] = []
    for time_s, text in labels:
        line = " ".join(text.split())
        line = line if len(line) <= _MAX_LABEL_LENGTH else f"{line[: _MAX_LABEL_LENGTH - 1]}…"
        length_s = (_SYMBOL_PX + _LETTER_PX * len(line)) * grid.step_s
        start_s = min(time_s, grid.end_s - length_s)
        if all(start_s + length_s < from_s or to_s < start_s for from_s, to_s, _ in placed):
            placed.append((start_s, start_s + length_s, line))
    return {"x": [time_s for time_s, _, _ in placed], "text": [line for _, _, line in placed]}
