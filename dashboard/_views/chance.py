"""The test of `analyze` against chance, on the spikes that the page holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._data.runs import run_span_s
from synchroscope.dashboard._data.stretch import UNOBSERVED, Stretch
from synchroscope.dashboard._views.background import GoOn, Repeated
from synchroscope.measures._chance.effort import budgets_s, sample_in_words, sampled_effort, usual_effort
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.levels import Level, Study, SurrogateValues, levels, on_all_cores
from synchroscope.measures._chance.verdict import Verdict, verdict_of
from synchroscope.stream._core.settings import ChanceSettings

QUICK_SURROGATES = 29
"""While the data flows. The data must then beat them all, which independent trains do once in 30 times."""
VIEW_BUDGET_S, WHOLE_BUDGET_S = 0.3, 1.0
_VIEW_SHARE, _WHOLE_SHARE = 0.15, 0.03  # Of a core.
_HOLES = *UNOBSERVED, Mark.MISSED_PROFILE  # Near these, a profile's own mean is not that of `analyze`.


class Finding(NamedTuple):
    """`levels` is empty where nothing was tested. `sample` says what was, unless it is everything."""

    span_s: tuple[float, float]
    too_few_spikes: bool
    levels: dict[str, Level]
    n_surrogates: int = 0
    sample: str = ""

    def verdict(self, measure: str) -> Verdict:
        untested = Level(math.nan, math.nan, math.nan, math.nan, math.nan)
        return verdict_of(self.levels.get(measure, untested), self.too_few_spikes)


class SurrogateTest(NamedTuple):
    """The flags of `analyze`. Beside a running engine, a test keeps to one core."""

    is_live: bool
    timescale_s: float = math.inf
    n_surrogates: int | None = None
    seed: int = 0

    def of(self, history: PageHistory) -> "SurrogateTest":
        """A live page asks at the engine's timescale."""
        timescale_s = history.chance_timescale_s or ChanceSettings().timescale_s
        return self._replace(timescale_s=timescale_s) if self.is_live else self

    def run(
        self, stretch: Stretch, quick_budget_s: float, go_on: GoOn, others: Sequence[Stretch] = ()
    ) -> Finding:
        """Unless it must be quick, it shares its time with the `others` as `analyze` does among its sets."""
        if not stretch.epochs:
            return Finding((math.nan, math.nan), False, {})
        found = Finding(stretch.span_s, stretch.has_too_few_spikes(), {})
        if self.n_surrogates == 0:
            return found
        stored = stretch.stored()
        if quick_budget_s:
            effort = sampled_effort(stored, QUICK_SURROGATES, quick_budget_s, self.seed)
        else:
            budget_s = budgets_s([stored, *(own.stored() for own in others)])[0]
            effort = usual_effort(stored, self.n_surrogates, budget_s, self.seed)

        def spread(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
            for batch in map(study.run, batches) if self.is_live else on_all_cores(study, batches):
                go_on()
                yield batch

        study, n = Study(effort.parts, stretch.options, self.timescale_s, self.seed), effort.n_surrogates
        sample = sample_in_words(
            effort.n_trains, max(own.frame.n_trains for own in stored), effort.time_share
        )
        with suppress(ValueError):  # Another program's spikes can be out of order, and the page must stay up.
            return found._replace(levels=levels(study, n, spread), n_surrogates=n, sample=sample)
        return found


class Question(NamedTuple):
    """A view that follows the present has a `window_s` and no end; with neither, all of the run is meant."""

    history: PageHistory
    subset: str
    start_s: float
    end_s: float = math.inf
    window_s: float = math.inf

    @property
    def span_s(self) -> tuple[float, float]:
        end_s = min(self.end_s, self.history.end_s)
        return min(end_s, max(self.start_s, end_s - self.window_s, self.history.start_s)), end_s


SharedAnswers = WeakValueDictionary[tuple[str, Question], Repeated[Any]]
"""Tabs that ask the same get one answer, which is kept for as long as any of them asks."""


class Findings(NamedTuple):
    """None is what is still being worked out.

    `means` are of the time in view, and are empty where the profiles' own means hold. `since_s` is where the
    run in view began.
    """

    in_view: Finding | None
    whole: Finding | None
    means: dict[str, float] | None
    since_s: float = -math.inf


class TabChance:
    """What one tab asks about one history."""

    def __init__(self, history: PageHistory, test: SurrogateTest, shared: SharedAnswers) -> None:
        self._history, self._test, self._shared = history, test, shared
        self._asking: list[Repeated[Any]] = []

    def poll(self, subset: str, span_s: tuple[float, float], is_moving: bool, is_loading: bool) -> Findings:
        """Nothing from before the engine last started is judged together with what came after."""
        history, is_live, (start_s, end_s) = self._history, self._test.is_live, span_s
        _kept_meanwhile, self._asking = self._asking, []
        whole, since_s = Question(history, subset, run_span_s(history)[0]), run_span_s(history, end_s)[0]
        in_view = Question(history, subset, max(start_s, since_s), end_s)
        if is_moving:
            in_view, since_s = whole._replace(window_s=round(end_s - start_s, 6)), whole.start_s
        elif in_view.span_s == whole.span_s and not is_live:
            in_view = whole
        reach_s = MeasureOptions(**history.epoch_at(end_s).options).reach_s
        until_s = min(history.end_s, in_view.end_s + reach_s)
        has_holes = len(history.marks.spans(start_s - reach_s, end_s + reach_s, *_HOLES)) > 0
        has_holes |= since_s > max(start_s, history.start_s)  # An earlier run is left out too.
        found = Findings(None, None, None if has_holes else {}, since_s)
        if until_s < history.end_s or not is_loading:
            job = partial(self._tested, in_view, VIEW_BUDGET_S * is_moving)
            found = found._replace(in_view=self._ask("test", in_view, until_s, job))
            if has_holes:
                means = self._ask("means", in_view, until_s, partial(self._averaged, in_view))
                found = found._replace(means=means)
        if not is_loading:
            job = partial(self._tested, whole, WHOLE_BUDGET_S * is_live)
            found = found._replace(whole=self._ask("test", whole, history.end_s, job))
        return found

    def _ask(self, kind: str, question: Question, end_s: float, make_job: Callable[[], Any]) -> Any:
        share = _WHOLE_SHARE if question.window_s == question.end_s else _VIEW_SHARE
        self._asking.append(repeated := self._shared.setdefault((kind, question), Repeated(share)))
        return repeated.poll(question, end_s, make_job)

    def _tested(self, question: Question, quick_budget_s: float) -> Callable[[GoOn], Finding]:
        history, span_s = self._history, question.span_s
        names = [] if quick_budget_s else ["", *history.epoch_at(span_s[1]).subsets]
        others = [Stretch.of(history, name, *span_s) for name in names if name != question.subset]
        stretch = Stretch.of(history, question.subset, *span_s)
        return partial(self._test.of(history).run, stretch, quick_budget_s, others=others)

    def _averaged(self, question: Question) -> Callable[[GoOn], dict[str, float]]:
        return Stretch.of(self._history, question.subset, *question.span_s).means


def band(plot: str, span_s: tuple[float, float], level: Level | None) -> dict[str, Columns]:
    """The sources of a profile's plot: the range in which its mean over that time falls by chance."""
    n = int(level is not None and math.isfinite(level.mean))
    low, mean, high = (level.low, level.mean, level.high) if level else (0, 0, 0)
    return {
        f"{plot}_chance": {
            "x0": [span_s[0]] * n,
            "x1": [span_s[1]] * n,
            "low": [low] * n,
            "high": [high] * n,
        },
        f"{plot}_chance_mean": {"x": list(span_s) * n, "y": [mean, mean] * n},
    }
