"""The `health` messages, for a page that can be scrolled back."""

import math
from bisect import bisect_right
from typing import NamedTuple

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.stream._wire.messages import HealthHeader

_MOST_ROWS, _MOST_REVIEWS = 500_000, 5000


class Review(NamedTuple):
    """One message, which ends at the axis time `end_s`."""

    end_s: float
    epoch: AxisEpoch
    header: HealthHeader
    rows: Rows


class HealthReviews:
    """When they grow too many, every other one is forgotten."""

    def __init__(self) -> None:
        self._reviews: list[Review] = []

    def add(self, epoch: AxisEpoch, header: HealthHeader, rows: Rows) -> None:
        if len(self._reviews) > min(_MOST_REVIEWS, _MOST_ROWS / max(1, len(rows))):
            del self._reviews[1::2]
        self._reviews.append(Review(header.end_s + epoch.offset_s, epoch, header, rows))

    def at(self, time_s: float, epoch: AxisEpoch, since_s: float = -math.inf) -> Review | None:
        """The latest by that time, unless it is from before `since_s` or of other trains than the epoch's."""
        n = bisect_right(self._reviews, time_s, key=lambda review: review.end_s)
        review = self._reviews[n - 1] if n else None
        return review if review and review.end_s > since_s and review.epoch.labels == epoch.labels else None
