"""The notes on many wells, joined into one for each cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from synchroscope.stream._loop.timeline import on_wells

_QUOTED_OR_NUMBER = re.compile(r"('[^']*')|\d[\d,.e+-]*\b(?<![,.])")
_DETAILS = re.compile(r"(: #|\(#| and [A-Z]).*")  # They begin with a list of counts, or of measures.


def joined_notes(by_well: Mapping[str, Iterable[str]]) -> list[str]:
    """Notes that differ only in numbers and details have one cause. The first well's stands for all."""
    causes: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for well, notes in by_well.items():
        for note in notes:
            cause = _DETAILS.sub("", _QUOTED_OR_NUMBER.sub(lambda found: found[1] or "#", note))
            causes[cause].setdefault(well, note)
    return [_joined(notes, len(by_well)) for notes in causes.values()]


def _joined(notes: dict[str, str], n_wells: int) -> str:
    first, *others = notes.values()
    return first if others == [first] * (n_wells - 1) else on_wells(notes)
