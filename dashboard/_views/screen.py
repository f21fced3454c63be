"""What a tab shows: a run with no plate, a whole plate, or one of its wells."""

import asyncio

from synchroscope.dashboard._data.feed import Feed
from synchroscope.dashboard._data.plate import WellHistory
from synchroscope.dashboard._views.chance import SharedAnswers, SurrogateTest, TabChance
from synchroscope.dashboard._views.order import Leaders
from synchroscope.dashboard._views.pairs import SharedPollers
from synchroscope.dashboard._views.plate import PlateView
from synchroscope.dashboard._views.protocol import Parts, TabSettings
from synchroscope.dashboard._views.view import TabView, patiently
from synchroscope.stream.client import UserError


class Screen:
    """A well is read while the plate stays in sight, and shown once it has caught up."""

    def __init__(
        self, feed: Feed, pairs: SharedPollers, leaders: Leaders, test: SurrogateTest, answers: SharedAnswers
    ) -> None:
        self._feed, self._shared = feed, (pairs, leaders)
        self._chance = test, answers
        self._settings = TabSettings()
        self._plate = PlateView(feed, test)
        self._view: TabView | None = None
        self._well: WellHistory | None = None
        self._reading: asyncio.Task[None] | None = None

    def choose(self, settings: TabSettings) -> None:
        self._settings = settings
        if self._view is not None:
            self._view.choose(settings)

    @property
    def is_moving(self) -> bool:
        return self._view.is_moving if self._view else self._well is not None

    async def parts(self) -> Parts:
        """`place` says which of the three it is. The page sends its commands to that place."""
        feed, is_plate = self._feed, self._feed.plate.log is not None
        self._open(self._settings.well if self._settings.well in feed.plate.wells else None)
        well = self._well
        if is_plate and not (well and well.is_caught_up):
            self._leave_view()
            place = {"is_plate": True, "well": None, "opening": well and well.well}
            return {"place": place} | self._plate.parts(self._settings)
        if self._view is None:
            shared = (SharedPollers(), Leaders(well)) if well else self._shared
            history = well or feed.history
            self._view = TabView(feed, history, *shared, TabChance(history, *self._chance))
            self._view.choose(self._settings)
        return {"place": {"is_plate": is_plate, "well": well and well.well}} | await self._view.parts()

    def check_own(self, well: str, typed: str) -> None:
        if self._well is None or self._well.well != well:
            raise UserError(f"Not sent: well {well} is no longer open")
        self._well.check_own(typed)

    def _open(self, name: str | None) -> None:
        plate, well = self._feed.plate, self._well
        if (well.well == name and plate.is_followed_by(well)) if well else name is None:
            return
        self.close()
        if name is not None:
            self._well = plate.open(name)
            self._reading = asyncio.create_task(patiently(self._well.catch_up()))

    def _leave_view(self) -> None:
        if self._view is not None:
            self._view.close()
        self._view = None

    def close(self) -> None:
        self._leave_view()
        if self._reading is not None:
            self._reading.cancel()
        if self._well is not None:
            self._feed.plate.close(self._well)
        self._well = self._reading = None
