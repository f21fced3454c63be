"""The notes on many wells, joined into one for each cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from synchroscope.stream._core.errors import listed

_QUOTED_OR_NUMBER = re.compile(r"('[^']*')|\d[\d,.e+-]*\b(?<![,.])")
_COUNTS = re.compile(r"(: |\()#.*")  # From a list of counts on, a note tells only of details.


def joined_notes(by_well: Mapping[str, Iterable[str]]) -> list[str]:
    """Notes that differ only in their numbers have one cause, and the first well's stands for them all."""
    causes: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for well, notes in by_well.items():
        for note in notes:
            cause = _COUNTS.sub("", _QUOTED_OR_NUMBER.sub(lambda found: found[1] or "#", note))
            causes[cause].setdefault(well, note)
    return [_joined(notes, len(by_well)) for notes in causes.values()]


def _joined(notes: dict[str, str], n_wells: int) -> str:
    first, *others = notes
    if len(set(notes.values())) == 1:
        return notes[first] if len(notes) == n_wells else f"in {listed([*notes])}: {notes[first]}"
    rest = "all other wells" if len(notes) == n_wells else listed(others)
    return f"in {first}, and with other figures in {rest}: {notes[first]}"
