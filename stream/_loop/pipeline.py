"""The changes that an operator can make to a loop, and the loop as other programs embed it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import msgspec

from synchroscope.detectors import Detector
from synchroscope.stream._config import Config, with_drawn_seeds
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._core.items import Item
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._loop.detector_setup import make_detector
from synchroscope.stream._loop.exclusion import as_typed
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.timeline import merged, merged_with_wells
from synchroscope.stream._loop.well import Well
from synchroscope.stream._observers.chance_rates import RATE_TAKES_S
from synchroscope.stream._observers.observers import Observers
from synchroscope.stream._observers.previews import History, easing, threshold_warning
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._rules.rule import Rule
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import ControlHeader

_LONGEST_NOTE = 2000
_PREVIEWED_WELLS = 4


class Operator:
    """Each change is checked, made and published, and returns what the operator should be told.

    The rules' caveats are published first of all, and again with each arming.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, self._plate = loop, loop.plate
        self._eased_at_s: dict[Rule, float] = {}  # On the run's clock.
        self._told(text for rule in loop.config.trigger for text in rule.caveats(loop.config.safety))

    def arm(self, name: str | None = None, well: str | None = None) -> list[str]:
        """Arm one rule, or all. On a plate that is in one `well`, or else in all."""
        tripped = [own.name for own in self._plate.wells.meant(name, well) if own.disarmed_by == "trip"]
        self._plate.change(ControlHeader("arm", name, well=well))
        remarks = [*self._plate.arming_warnings(name, well), *self._unknowns(name, well)]
        if well is None and any(tripped):
            remarks.append(f"this also arms the wells that had tripped: {listed(tripped)}")
        return self._told(remarks, [well] if well else [])

    def disarm(self, name: str | None = None, well: str | None = None) -> list[str]:
        """Disarm one rule, or all. On a plate that is in one `well`, or else in all."""
        self._plate.change(ControlHeader("disarm", name, well=well))
        return []

    def set_level(self, name: str, level: float, well: str | None = None) -> list[str]:
        """Change a rule's level, whichever key gave it: `above`, `below`, a margin or a `target`.

        On a plate that is in one `well`, or else in all.
        """
        for _, rule in (rules := _rules_to_set(self._loop, name, level, well)):
            if easing(rule.settings, rule.level, level) > 0:
                self._eased_at_s[rule] = self._plate.clock.elapsed_s()
        self._plate.change(ControlHeader("level", rules[0][1].settings.name, float(level), well=well))
        return []

    def set_threshold(self, threshold: float) -> list[str]:
        """Change the detector's threshold from the next sample on."""
        warning = preview_threshold(self._loop, threshold)
        try:
            _detector(self._loop).threshold = threshold
        except ValueError as error:
            raise UserError(str(error)) from None
        self._loop.voltage.threshold = threshold
        self._plate.change(ControlHeader("threshold", value=float(threshold)))
        return self._told([warning])

    def exclude(self, channels: Iterable[int | str]) -> list[str]:
        """Leave out trains by channel or by name, such as `[3, "8-15", "unit:g0.u1"]`, in a new epoch.

        A channel takes every train that has it, and a name only that one.
        """
        return self._select("exclude", channels)

    def include(self, channels: Iterable[int | str]) -> list[str]:
        """Undo an `exclude`, in a new epoch."""
        return self._select("include", channels)

    def note(self, text: str) -> list[str]:
        """Put a remark into the record."""
        if not 0 < len(text.strip()) <= _LONGEST_NOTE or text != text.encode(errors="replace").decode():
            raise UserError(f"give a note of 1 to {_LONGEST_NOTE} characters of text")
        self._plate.change(ControlHeader("note", text=text))
        return []

    def start_blocks(self) -> list[str]:
        """Begin a schedule that is waiting. It arms nothing."""
        self._plate.change(ControlHeader("start"))
        is_idle = self._loop.config.trigger and not self._plate.is_armed
        return self._told(["the schedule has begun, and no rule is armed" if is_idle else None])

    def _unknowns(self, name: str | None, well: str | None) -> Iterator[str]:
        """What cannot be seen in the status of the rules that were just armed."""
        config, wells = self._loop.config, self._plate.wells.meant(name, well)
        now_s = self._plate.clock.elapsed_s()
        for settings in (own for own in config.trigger if name in (None, own.name) and own.serves(well)):
            yield from settings.caveats(config.safety)
            eased = [
                (
                    own.name,
                    f"trigger {settings.name!r} is armed at the easier level {rule.level:g}, whose rate "
                    f"by chance is not known yet; that takes at least {RATE_TAKES_S} s of data",
                )
                for own in wells
                for rule in own.rules_named(settings.name)
                if now_s - self._eased_at_s.get(rule, -math.inf) < RATE_TAKES_S and config.chance.enabled
            ]
            yield from merged(eased, len(wells))

    def _told(self, remarks: Iterable[str | None], wells: Sequence[str] = ()) -> list[str]:
        told = list(filter(None, remarks))
        for text in told:
            self._loop.outbox.warn(text, wells=wells)
        return told

    def _select(self, command: str, channels: Iterable[int | str]) -> list[str]:
        if (epoch := self._plate.latest) is None:
            raise UserError(f"no data has come yet, so there is nothing to {command}; use measures.exclude")
        labels = self._plate.excluded.units.union(epoch.train_map.trains.labels)
        if not any(named := as_typed([channels] if isinstance(channels, str) else channels, labels, command)):
            raise UserError(f"name the channels or units to {command}")
        wells = self._plate.wells.values()
        before = [well.train_map for well in wells]
        warnings = self._plate.select(command, named)
        changes = zip(wells, before, map(self._plate.trains_to_come, wells), strict=True)
        effects = [(well.name, text) for well, old, new in changes for text in _effects(well, old, new)]
        for text, named_wells in (told := merged_with_wells(effects, len(wells))).items():
            self._told([text], named_wells)
        return [*told, *warnings]


def _effects(well: Well, before: TrainMap | None, after: TrainMap | None) -> Iterator[str]:
    n_before, n_after = (own.n_trains if own else 0 for own in (before, after))
    if well.name is None or n_after != n_before:
        yield f"{n_after} trains are measured, in place of {n_before}"
    for rule in well.rule_set.rules:
        old, new = (own.subsets.get(rule.settings.subset) if own else None for own in (before, after))
        if (old and old.size) == (new and new.size):
            continue
        if not (after and (new := rule.settings.trains_in(after))):
            yield f"trigger {rule.settings.name!r} has too few trains left, and cannot fire"
        elif effect := rule.settings.change_of_trains(rule.level, old, new):
            yield f"trigger {rule.settings.name!r} {effect}"


class Pipeline(Operator):
    """Detects, measures and decides, and calls `emit` with each message as soon as it exists.

    For live data pass `lag_s`, which returns how late the newest item is. Decisions past a rule's
    `max_lag_s` are then stale, and the pipeline never waits for a sorter to learn.
    A refused item or change raises UserError and changes nothing. A change holds from the present
    watermark on, and returns what the operator should be told, which is also published.
    """

    def __init__(
        self, config: Config, emit: Callable[[Message], None], lag_s: Callable[[], float] | None = None
    ) -> None:
        config = with_drawn_seeds(config)
        self._history = History(config)
        observe = self._history.before(Observers(config, is_live=lag_s is not None).take)
        gate = Gate(lambda _: lag_s()) if lag_s else None
        super().__init__(Loop(config, lambda own: emit(_copy(own)), observe, gate))

    def update(self, item: Item) -> None:
        """Triggers go out in this call; spikes and profiles once `measures.interval_s` has gathered."""
        self._loop.update(item)

    def propose(self, name: str, well: str | None = None) -> str:
        """Ask an `external` rule for a stimulus at the watermark, on a plate in one `well`.

        Returns the decision's outcome, or "waiting" where a delay puts the decision off.
        """
        return self._plate.propose(name, well=well)

    def signal(self, name: str, value: float) -> None:
        """Give a signal's present value. It is recorded, and holds from the watermark on."""
        self._loop.set_signal(name, value)

    def flush(self) -> None:
        """Send whatever has gathered."""
        self._loop.flush()

    def finish(self, end_s: float | None = None) -> None:
        """Finalize the profiles with their edge rules. Another stream may follow."""
        self._loop.finish(end_s)

    def set_level(self, name: str, level: float, well: str | None = None) -> list[str]:
        """Change a rule's level, whichever key gave it: `above`, `below`, a margin or a `target`.

        On a plate that is in one `well`, or else in all.
        """
        preview = preview_level(self._loop, self._history, name, level, [well])
        return super().set_level(name, level, well) + self._told([preview() if preview else None])

    def status(self) -> dict[str, Any]:
        """The part of the `status` header that follows from the data."""
        return {key: value for key, value in self._loop.status().as_dict().items() if key != "epoch"}

    def close(self) -> None:
        """Stop a sorter that is still learning."""
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _rules_to_set(loop: Loop, name: str, level: float, well: str | None) -> list[tuple[Well, Rule]]:
    rules = [(own, rule) for own in loop.plate.wells.meant(name, well) for rule in own.rules_named(name)]
    rules[0][1].settings.check_level(level)
    return rules


def preview_level(
    loop: Loop, history: History, name: str, level: float, wells: Iterable[str | None]
) -> Callable[[], str | None] | None:
    """What works out the warning on a new level, if one can be due.

    It is the same for a disarmed rule, since arming asks no question. Of many wells, it tries the busiest.
    """
    rules = [own for well in wells for own in _rules_to_set(loop, name, level, well)]
    rules.sort(key=lambda own: -own[0].n_spikes)
    eased = [(own.name, rule) for own, rule in rules if easing(rule.settings, rule.level, level) > 0]
    tried = (history.preview(rule.settings, rule.level, level, own) for own, rule in eased[:_PREVIEWED_WELLS])
    previews = list(filter(None, tried))
    return (lambda: next(filter(None, (own() for own in previews)), None)) if previews else None


def preview_threshold(loop: Loop, threshold: float) -> str | None:
    detector = _detector(loop)
    is_on_noise = loop.config.detector["kind"] != "intracellular"
    return threshold_warning(detector, threshold) if is_on_noise and loop.config.trigger else None


def _detector(loop: Loop) -> Detector:
    """The one at work, or between streams one like the next."""
    if (detection := loop.voltage.detection) is None or loop.spikes.stream:
        raise UserError("no voltage is coming in, so there is no threshold to change")
    detector = detection.detector if loop.voltage.is_open else make_detector(loop.config, detection.form)
    if not isinstance(detector, Detector):
        raise UserError("a plug-in's detector has no threshold that can be changed; change its config")
    return detector


def _copy(message: Message) -> Message:
    """The observers read a message after the user's code has had it."""
    table = None if message.table is None else message.table.copy()
    return Message(message.topic, msgspec.to_builtins(message.header), table)
