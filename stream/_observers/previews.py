"""The recent past of a run with rules, and whether a change would make a rule fire far more often."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from msgspec.structs import replace

from synchroscope.detectors import Detector
from synchroscope.stream._config import Config
from synchroscope.stream._observers.health.wording import in_wells
from synchroscope.stream._rules.baseline import DecisionCounter, observed_epochs
from synchroscope.stream._rules.evidence import WARM_UP_S
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.level import LevelRule, Reading
from synchroscope.stream._wire.format import Message, joined
from synchroscope.stream._wire.messages import EpochHeader, SelectionHeader, SpikesHeader, Table
from synchroscope.stream._wire.news import ReadingsHeader
from synchroscope.stream._wire.well_view import WellView

_MOST_SPIKES = 1_000_000
_MOST_MESSAGES = 5000
_MOST_READINGS = 3000
_PIECE_S = 1.0
_PREVIEW_S, _PREVIEW_SPIKES = 30.0, 30_000  # The operator waits for a preview.
_SHORTEST_S = 1.0
_FAR_MORE = 3
_NOISE_CYCLES_A_SAMPLE = 1 / 15
_FEW_FALSE_SPIKES_HZ = 5.0

TOPICS = ("epoch", "selection", "spikes", "gap")


class History:
    """Up to a million spikes, or over an hour, in pieces of a second; and this epoch's last readings."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._readings: defaultdict[tuple[str, str | None], deque[Table]] = defaultdict(
            lambda: deque(maxlen=_MOST_READINGS)
        )
        self._messages: deque[Message] = deque()
        self._piece: list[tuple[SpikesHeader, Table]] = []
        self._first_epoch: Message | None = None
        self._n_spikes = 0

    def before(
        self, observe: Callable[[Message], Iterable[Message]]
    ) -> Callable[[Message], Iterable[Message]]:
        """`observe`, with each message kept here first if the run has rules."""

        def keep_and_observe(message: Message) -> Iterable[Message]:
            self._add(message)
            return observe(message)

        return keep_and_observe if self._config.trigger else observe

    def _add(self, message: Message) -> None:
        if message.topic == "spikes" and message.table is not None:
            self._piece.append((header := SpikesHeader.of(message), message.table))
            if header.until_s - self._piece[0][0].from_s >= _PIECE_S:
                self._end_piece()
        elif message.topic == ReadingsHeader.topic and message.table is not None:
            readings = ReadingsHeader.of(message)
            self._readings[readings.name, readings.well].append(message.table)
        elif message.topic in TOPICS:
            if message.topic != "gap":
                self._end_piece()
            if message.topic == "epoch":
                self._readings.clear()
            self._keep(message)

    def messages(self) -> list[Message]:
        """They begin with an `epoch`, and its spikes begin at their own `from_s`."""
        self._end_piece()
        return [*filter(None, [self._first_epoch]), *self._messages]

    def preview(
        self, rule: RuleSettings, old: float, new: float, well: str | None = None
    ) -> Callable[[], str | None] | None:
        """What works out the warning on a rule's new level, in any thread; None if none can be due.

        On a plate it is for one `well`, and `rule` is the rule in that well.
        """
        if (step := easing(rule, old, new)) <= 0:
            return None
        is_large = step >= abs(old) / 2 if rule.rises else step >= abs(old)
        past = self.messages(), list(self._readings[rule.name, well])
        return partial(_level_warning, self._config, *past, rule, old, new, is_large, well)

    def _end_piece(self) -> None:
        if piece := self._piece:
            self._piece, table = [], joined([table for _, table in piece])
            self._n_spikes += len(table)
            self._keep(replace(piece[-1][0], from_s=piece[0][0].from_s).message(table))

    def _keep(self, message: Message) -> None:
        self._messages.append(message)
        while len(self._messages) > _MOST_MESSAGES or (
            self._n_spikes > _MOST_SPIKES and len(self._messages) > 1
        ):
            oldest = self._messages.popleft()
            self._n_spikes -= 0 if oldest.table is None else len(oldest.table)
            if oldest.topic == "epoch":
                self._first_epoch = oldest
            elif oldest.topic == "selection" and self._first_epoch:
                epoch, own = EpochHeader.of(self._first_epoch), SelectionHeader.of(oldest)
                self._first_epoch = replace(epoch, wells=epoch.wells | {own.well: own.facts}).message()


def easing(rule: RuleSettings, old: float, new: float) -> float:
    """By how much the new level is easier to reach; 0 where it is no threshold."""
    if not rule.has_threshold:
        return 0.0
    if rule.margin_from:
        return abs(old) - abs(new)
    return old - new if rule.rises else new - old


def _level_warning(
    config: Config,
    messages: list[Message],
    readings: list[Table],
    rule: RuleSettings,
    old: float,
    new: float,
    is_large: bool,
    well: str | None,
) -> str | None:
    """From the decisions that both levels make on the last seconds."""
    # A rule that has left no readings is run anew, and may first have to learn.
    lead_s = 0.0 if isinstance(rule, LevelRule) else rule.unwatched_s(config.chance) - WARM_UP_S
    latest = _latest(messages, _PREVIEW_S + lead_s)
    if well:
        view = WellView(well)
        latest = _latest([own for message in latest for own in view.take(message)], math.inf)
    if epoch := next(observed_epochs(latest, config.measures), None):
        epoch = epoch.between(epoch.last(_PREVIEW_S, _PREVIEW_SPIKES).start_s - lead_s, epoch.end_s)
    change = f"at {new:g} in place of {old:g}, trigger {rule.name!r}{in_wells([well] if well else [])}"
    if epoch is None or (tried_s := epoch.duration_s - lead_s) < _SHORTEST_S:
        return f"{change} may fire far more often; there is too little data to tell" if is_large else None
    recent = map(Reading._make, joined(readings)[-_MOST_READINGS:].tolist() if readings else ())
    counter = DecisionCounter(
        rule, config.measures, config.chance, epoch, [own for own in recent if own.now_s >= epoch.start_s]
    )
    n_old, n_new = counter.count(old), counter.count(new)
    # Outside the lock-outs, since those hold down the count of a rule that already fires often.
    old_hz, new_hz = (n / max(tried_s - n * rule.lockout_s, _SHORTEST_S) for n in (n_old, n_new))
    if n_new < _FAR_MORE or new_hz < _FAR_MORE * old_hz:
        return None
    return f"{change} would have fired {n_new} times in the last {tried_s:.0f} s, and not {n_old}"


def _latest(messages: list[Message], length_s: float) -> list[Message]:
    """The last epoch, without the spikes and the gaps that lie further back than that."""
    kept, since_s = [], -math.inf
    for message in reversed(messages):
        if message.topic == "spikes" and since_s == -math.inf:
            since_s = message.header["until_s"] - length_s
        if message.header.get("until_s" if message.topic == "spikes" else "end_s", math.inf) >= since_s:
            kept.append(message)
        if message.topic == "epoch":
            return kept[::-1]
    return []


def threshold_warning(detector: Detector, threshold: float) -> str | None:
    """From how often Gaussian noise crosses both thresholds, by Rice's formula."""
    noise_uv = detector.noise
    if not (noise_uv > 0).any() or not 0 < threshold < detector.threshold:
        return None
    channel = int(np.argmin(np.abs(noise_uv - np.median(noise_uv[noise_uv > 0]))))
    levels_uv = [abs(level) for level in detector.levels(channel) if math.isfinite(level)]
    if levels_uv:
        old = min(levels_uv) / noise_uv[channel]
        new = old * threshold / detector.threshold
    else:  # A threshold on energy is in squares of the noise.
        old, new = math.sqrt(detector.threshold), math.sqrt(threshold)
    cycles_hz = detector.sample_rate_hz * _NOISE_CYCLES_A_SAMPLE
    old_hz, new_hz = (cycles_hz * math.exp(-(sigmas**2) / 2) for sigmas in (old, new))
    if new_hz < max(_FEW_FALSE_SPIKES_HZ, _FAR_MORE * old_hz):
        return None
    return (
        f"a threshold of {threshold:g} is {new:.2g} times the noise, which alone then gives each channel "
        f"very roughly {new_hz:.0f} spikes a second, so the rules may fire far more often"
    )
