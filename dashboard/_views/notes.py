"""The list of the operator's notes."""

from typing import NamedTuple

from synchroscope.dashboard._data.history import PageHistory


class NoteRow(NamedTuple):
    """`time_s` is its place on the axis in view, if it has one."""

    when: str
    text: str
    time_s: float | None


def note_rows(whole: PageHistory, shown: PageHistory) -> list[NoteRow]:
    """All of the feed's. A well that is `shown` has an axis of its own, which may hold fewer."""
    places_s = {(note.text, note.rig_time_s): note.time_s for note in shown.marks.notes}
    rows, start_s = [], shown.start_s
    for run, text, rig_time_s, time_s in whole.marks.notes:
        time_s = time_s if shown is whole else places_s.get((text, rig_time_s))
        when = "before the data" if rig_time_s is None else f"{rig_time_s:.1f} s"
        when += ", earlier run" * (run != whole.marks.run)
        rows.append(NoteRow(when, text, None if time_s is None or time_s < start_s else time_s))
    return rows
