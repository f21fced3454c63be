"""The notes on many wells, joined into one for each cause."""

import re
from collections.abc import Iterable, Mapping

from synchroscope.stream._loop.timeline import merged

_QUOTED_OR_NUMBER = re.compile(r"('[^']*')|\d[\d,.e+-]*\b(?<![,.])")
_DETAILS = re.compile(r"(: #|\(#| and [A-Z]).*")  # They begin with a list of counts, or of measures.


def joined_notes(by_well: Mapping[str, Iterable[str]]) -> list[str]:
    """Notes that differ only in numbers and details have one cause. The first well's stands for all."""
    return merged(((well, note) for well, own in by_well.items() for note in own), len(by_well), _cause_of)


def _cause_of(note: str) -> str:
    return _DETAILS.sub("", _QUOTED_OR_NUMBER.sub(lambda found: found[1] or "#", note))
