"""A run's epochs, and the order in which its spikes, gaps, changes and warnings go out."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.plate import listed_wells
from synchroscope.stream._loop.epoch import Batch, Epoch
from synchroscope.stream._loop.outbox import Outbox
from synchroscope.stream._rules.level import READING
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import ControlHeader, GapHeader
from synchroscope.stream._wire.news import ReadingsHeader

_REST_S = 5.0  # After a warning on a well, those of the same cause gather for so long.
_FIGURES = re.compile(r"(?<![\w'])\d[\d.]*")

_Cause = tuple[str | None, str]


class Timeline:
    """Spikes that have gathered go out before any message that changes their meaning.

    So a record replays in the order in which it happened.
    """

    def __init__(self, outbox: Outbox) -> None:
        self.outbox = outbox
        self.epoch: Epoch | None = None
        self.latest: Epoch | None = None
        """The open epoch, or else the last one."""
        self.n_spikes = 0
        self._untold: dict[_Cause, dict[str, str]] = {}  # The text by well.
        self._rests_until_s: dict[_Cause, float] = {}

    def gather(self, batch: Batch, until_s: float) -> None:
        """The measures stop at each edge of a bin of features, so that what they know there is fixed."""
        epoch = self.epoch
        assert epoch
        while epoch.bins and (end_s := epoch.bins.end_s) <= until_s:
            early = batch.time_s < end_s
            epoch.add(batch.where(early), end_s)
            batch = batch.where(~early)
            if whole_bin := epoch.bins.close(end_s):
                self.outbox.send(*whole_bin)
            self.flush()
        epoch.add(batch, until_s)

    def flush(self) -> None:
        """Send the spikes that have gathered, after what the rules read from them."""
        if not ((epoch := self.epoch) and (taken := epoch.take())):
            return
        header, batch = taken
        self.n_spikes += len(batch.time_s)
        while epoch.readings:
            (name, well), readings = epoch.readings.popitem()
            self.outbox.send(ReadingsHeader(name, well), np.array(readings, READING))
        self.outbox.send(header, make_table("spikes", batch._asdict(), len(batch.time_s)))

    def publish_gap(self, gap: GapHeader | None) -> None:
        if gap:
            self.flush()
            self.outbox.send(gap)

    def publish_blanked(
        self, stretches: Iterable[tuple[float, float]], detail: str, well: str | None
    ) -> None:
        """Spikes before the watermark are out, so blanking that is asked for late begins there."""
        for start_s, end_s in stretches:
            if end_s > (start_s := max(start_s, self.epoch.until_s if self.epoch else start_s)):
                self.publish_gap(GapHeader(start_s, end_s, "blanked", detail, well=well))

    def publish_change(self, change: ControlHeader) -> None:
        self.flush()
        time_s, sample = self.outbox.position()
        self.outbox.send(replace(change, time_s=time_s, sample=sample, seq=UNSET))

    def warn(self, text: str, kind: str | None, well: str | None) -> None:
        """A warning on a well waits for `tell`, so that one cause in many wells gives one note."""
        if well is None:
            self.outbox.warn(text, kind)
        else:
            self._untold.setdefault((kind, _without_figures(text)), {}).setdefault(well, text)

    def tell(self, now_s: float = math.inf) -> None:
        """`now_s` is on the run's clock. Without it, all that has gathered is told."""
        for cause in [own for own in self._untold if now_s >= self._rests_until_s.get(own, now_s)]:
            texts = self._untold.pop(cause)
            self._rests_until_s[cause] = now_s + _REST_S if now_s < math.inf else -math.inf
            self.outbox.warn(on_wells(texts), cause[0], list(texts))


def on_wells(texts: dict[str, str]) -> str:
    """One note for the warnings of one cause, by well. They may differ in their figures."""
    (first, text), *others = texts.items()
    if all(own == text for _, own in others):
        return f"{listed_wells(texts)}: {text}"
    return f"well {first}: {text} (and likewise {listed([name for name, _ in others])})"


def _without_figures(text: str) -> str:
    return _FIGURES.sub("", text)


def merged(
    remarks: Iterable[tuple[str | None, str]], n_wells: int, cause_of: Callable[[str], str] = _without_figures
) -> list[str]:
    """From pairs of a well and a remark. One that holds for all `n_wells` names none."""
    return list(merged_with_wells(remarks, n_wells, cause_of))


def merged_with_wells(
    remarks: Iterable[tuple[str | None, str]], n_wells: int, cause_of: Callable[[str], str] = _without_figures
) -> dict[str, list[str]]:
    """As `merged`, each with the wells that it names."""
    by_cause: dict[str, dict[str, str]] = {}
    for well, text in remarks:
        by_cause.setdefault(cause_of(text) if well else text, {}).setdefault(well or "", text)
    return dict(
        (next(iter(own.values())), [])
        if "" in own or [len(own), len({*own.values()})] == [n_wells, 1]
        else (on_wells(own), list(own))
        for own in by_cause.values()
    )
