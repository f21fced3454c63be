"""The status strip: a headline, tiles, banners, and a list of what is wrong."""

import math
from collections import Counter
from pathlib import PureWindowsPath  # Splits the paths of either kind of engine.
from typing import Literal, NamedTuple

from synchroscope.dashboard._data.feed import Feed, Life, LiveFeed, RecordedFeed
from synchroscope.dashboard._data.history import NO_STATUS, PageHistory
from synchroscope.dashboard._data.marks import Marks
from synchroscope.dashboard._views.channels import CHANNEL_STATES, FiringRates
from synchroscope.dashboard._views.rules import state_of
from synchroscope.dashboard._views.wording import UNKNOWN, count, duration, wells
from synchroscope.stream._wire.messages import Status
from synchroscope.stream._wire.stimuli import RECORD_SINK, STIMULATED

_DISARM_CAUSES = {
    "trip": "One more trigger would have passed safety.trip_per_minute, so all rules are disarmed",
    "restart": "The rig restarted",
    "channels": "The rig's channels changed",
    "stall": "The engine stalled, and might have missed a request to disarm",
    "recording": "The recording failed",
    "condition": "A rule's own condition failed",
    "detector": "The detector failed",
}
_ENDINGS = {
    "stopped": "The engine was told to stop.",
    "finished": "The engine's source has ended.",
    "failed": "The engine ended on an error, which its terminal names.",
}
_ARM_AGAIN = " Check the set-up, then arm again."
_SLOW_LAG_S = 0.1
_HIGH_LOAD = 0.8
Tone = Literal["good", "plain", "warning", "trouble", "armed", "ended"]


class Banner(NamedTuple):
    """What the experimenter must not overlook. It gets a line across the page for as long as it holds."""

    headline: str
    text: str
    tone: Literal["warning", "trouble"] = "trouble"

    def repeats(self, warning: str) -> bool:
        return warning in self.text or self.headline in warning


class Tile(NamedTuple):
    title: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


class Strip(NamedTuple):
    """An `alarm` covers the plots: what they show is not the present."""

    state: Tile
    tiles: list[Tile]
    alarm: str = ""
    notes: tuple[str, ...] = ()
    banners: tuple[Banner, ...] = ()
    life: Life = "saved"


def strip(
    feed: Feed, rates: FiringRates | None, history: PageHistory | None = None, wells: Tile | None = None
) -> Strip:
    """Of one well's `history`, or else the feed's. A whole plate has `wells` in place of its trains."""
    history = history or feed.history
    if isinstance(feed, LiveFeed):
        return _live(feed, history, wells or _trains(history, rates))._replace(life=feed.life)
    return _recorded(feed, history, wells or Tile("Trains", f"{history.most_trains:,}"))


def _live(feed: LiveFeed, history: PageHistory, trains: Tile) -> Strip:
    """The banners are always those of the whole plate."""
    whole, life = feed.history.status, feed.life
    status = whole if history.status is NO_STATUS else history.status
    titles = (trains.title, "Lag behind the rig", "Gaps and drops", "Recording", "Triggers")
    unknown = [Tile(title, UNKNOWN) for title in titles]
    if life == "absent":
        alarm = f"No engine at {feed.address} yet.\nStart one with: synchroscope run CONFIG"
        return Strip(Tile("Engine", "NO ENGINE", feed.address, "warning"), unknown, alarm)
    if life == "lost":
        alarm = (
            "The engine has crashed. Or it is stalled or out of reach, and may still be armed.\n"
            "It did not say that it stopped. The plots are frozen; this is not silence."
        )
        unknown[-1] = Tile("Triggers", "Unknown", f"last seen: {_triggers(whole).value.lower()}", "warning")
        detail = feed.address + ("" if whole.until_s is None else f"\nlast heard at {whole.until_s:.0f} s")
        return Strip(Tile("Engine", "ENGINE LOST", detail, "trouble"), unknown, alarm)
    loud = _banners(whole, feed.history.marks)
    if life == "stopped":
        return _stopped(feed, status, loud)
    tiles = [
        *((trains, _lag(status)) if life == "live" else unknown[:2]),
        _losses(status, feed.lost),
        _recorder(status),
        *_block(status),
        _triggers(status)._replace(title="Triggers here" if history.well else "Triggers"),
        *([_other_wells(whole, history.well)] if history.well else []),
    ]
    source = status.source
    done = f" {status.compiled:.0%} done." if status.compiled else ""
    states: dict[str, tuple[str, Tone, str]] = {
        "running": ("RUNNING", "good", ""),
        "behind": ("BEHIND", "trouble", ""),
        "compiling": ("STARTING", "warning", f"The engine is compiling.{done}"),
    }
    waiting: tuple[str, Tone, str] = "NO DATA", "warning", f"The engine is waiting for data from {source}."
    headline, tone, alarm = states.get(status.state, waiting)
    if history.well and not history.epochs and not alarm:
        alarm = f"The data has no train of well {history.well}."
    return Strip(Tile("Engine", headline, source, tone), tiles, alarm, _warnings(feed, status, loud), loud)


def _warnings(feed: LiveFeed, status: Status, loud: tuple[Banner, ...]) -> tuple[str, ...]:
    texts = [text for text in status.warnings if not any(banner.repeats(text) for banner in loud)]
    return tuple(map(feed.history.notices.dated, texts[::-1]))


def _stopped(feed: LiveFeed, status: Status, loud: tuple[Banner, ...]) -> Strip:
    """The tiles sum up the whole run. What the banners said is no longer a call to act, so it is listed."""
    whole, has_failed = feed.history.status, status.ended == "failed"
    end = "before any data" if whole.until_s is None else f"at {whole.until_s:.1f} s"
    state = Tile("Engine", "STOPPED", f"on an error, {end}" if has_failed else end, "ended")
    fired = f"{sum(rule.fired for rule in whole.rules):,} fired" + " in all wells" * bool(whole.well_states)
    tiles = [_losses(whole, feed.lost), _recorder(whole), Tile("Triggers", "Nothing is armed", fired)]
    alarm = f"Stopped; nothing is armed.\n{_ENDINGS.get(status.ended or '', '')}"
    last = tuple(f"At the end, {own.headline}: {own.text.removesuffix(_ARM_AGAIN)}" for own in loud)
    notes = last + _warnings(feed, status, loud)
    return Strip(state._replace(tone="warning") if has_failed else state, tiles, alarm, notes)


def _recorded(feed: RecordedFeed, history: PageHistory, trains: Tile) -> Strip:
    is_plate = history is feed.history and feed.plate.log is not None
    hint = "click a well to open it" if is_plate else "double-click a plot to zoom in"
    state = Tile("Not live", "SAVED RECORDING", "still reading…" if feed.is_loading else hint)
    if feed.problem:
        state = state._replace(detail="read only in part; see below", tone="trouble")
    fates = sum(history.marks.fates.values(), Counter[str]())
    n_left = f"{fates[STIMULATED]:,} {STIMULATED if history.marks.deliveries.outputs else 'fired'}"
    limits = " · ".join(history.epochs[-1].worded_options()) if history.epochs else ""
    tiles = [
        trains,
        Tile("Length", duration(history.duration_s), count(len(history.epochs), "epoch")),
        Tile("Spikes", f"{history.table('spikes').n_rows:,}", limits),
        Tile("Gaps", f"{history.n_gaps:,}", "", "warning" if history.n_gaps else "plain"),
        Tile("Triggers", n_left, f"of {count(fates.total(), 'decision')}"),
    ]
    loud = _shared_spikes(history.notices.shared_spikes)
    alarm = f"The data has no train of well {history.well}." if history.well and not history.epochs else ""
    return Strip(state, tiles, alarm, tuple(filter(None, (feed.problem, *history.notices.texts))), loud)


def _banners(status: Status, marks: Marks) -> tuple[Banner, ...]:
    found = []
    causes = {name: own.disarmed_by for name, own in status.well_states.items()}
    for cause in filter(None, dict.fromkeys([status.disarmed_by, *causes.values()])):
        reason = _DISARM_CAUSES.get(cause, f"The engine disarmed itself ({cause})")
        if 0 < len(names := [name for name in causes if causes[name] == cause]) < len(causes):
            reason = f"In {wells(names)}: {reason[0].lower()}{reason[1:]} there"
        found.append(Banner("TRIPPED" if cause == "trip" else "DISARMED", f"{reason}.{_ARM_AGAIN}"))
    problems = {name: sink.problem for name, sink in status.sinks.items() if sink.problem}
    if RECORD_SINK in problems:
        found.append(Banner("RECORDING FAILS", problems.pop(RECORD_SINK)))
    for output, delivery in marks.last_deliveries.items():
        if delivery.result in ("failed", "late"):
            detail = f" ({delivery.detail})" if delivery.detail else ""
            fate = "was late" if delivery.result == "late" else "failed"
            problems.setdefault(output, f"the last trigger of {delivery.name} {fate}{detail}")
    found += [Banner("OUTPUT FAILS", f"{output}: {problem}") for output, problem in problems.items()]
    return (*found, *_shared_spikes(status.shared_spikes))


def _shared_spikes(warning: str | None) -> tuple[Banner, ...]:
    return (Banner("SHARED SPIKES", warning, "warning"),) if warning else ()


def _trains(history: PageHistory, rates: FiringRates | None) -> Tile:
    if rates is None:
        return Tile("Trains", UNKNOWN)
    codes, own = history.status.channel_states, history.channels
    states = Counter(codes if own is None else (codes[channel] for channel in own if channel < len(codes)))
    faults = [f"{states[code]} {name}" for code, name in enumerate(CHANNEL_STATES) if code and states[code]]
    n_trains, n_active = rates.n_trains, rates.n_active
    detail = " · ".join([f"{n_trains - n_active} silent for {rates.quiet_s:g} s", *faults])
    is_poor = n_active < 2 or states[2] or states[3]
    return Tile("Trains", f"{n_active} of {n_trains} active", detail, "warning" if is_poor else "plain")


def _lag(status: Status) -> Tile:
    lag_s, loop_s, load = status.lag_s, status.loop_s, status.load
    detail = f"loop {duration(loop_s.median)}\nmax {duration(loop_s.max)} · load {load:.0%}"
    is_slow = lag_s > _SLOW_LAG_S or load > _HIGH_LOAD
    tone: Tone = "trouble" if status.state == "behind" else "warning" if is_slow else "plain"
    return Tile("Lag behind the rig", duration(lag_s), detail, tone)


def _losses(status: Status, n_missed: int) -> Tile:
    counts = {
        "samples lost": status.lost_samples,
        "bad messages": status.bad_messages,
        "outputs dropped": sum(sink.dropped for sink in status.sinks.values()),
        "messages missed here": n_missed,
    }
    losses = [f"{n:,} {what}" for what, n in counts.items() if n]
    n_gaps, n_artifacts = status.gaps, status.artifacts
    detail = " · ".join(losses + [count(n_artifacts, "artifact")] * bool(n_artifacts)) or "nothing lost"
    value = count(n_gaps, "gap") if n_gaps else "Drops" if losses else "None"
    return Tile("Gaps and drops", value, detail, "warning" if losses or n_gaps else "plain")


def _recorder(status: Status) -> Tile:
    if (sink := status.sinks.get(RECORD_SINK)) is None:
        return Tile("Recording", "Off", "nothing is saved")
    if status.ended and (sink.problem or sink.dropped):
        return Tile("Recording", "Incomplete", PureWindowsPath(sink.target).name, "trouble")
    if status.ended:
        return Tile("Recording", "Saved", PureWindowsPath(sink.target).name)
    if sink.problem:
        return Tile("Recording", "FAILING", "results are being lost", "trouble")
    if sink.dropped:
        return Tile("Recording", "Incomplete", f"on again; {count(sink.dropped, 'message')} lost", "warning")
    return Tile("Recording", "● On", PureWindowsPath(sink.target).name, "good")


def _block(status: Status) -> list[Tile]:
    """None without a schedule."""
    if block := status.block:
        minutes, seconds = divmod(math.ceil(block.left_s), 60)
        title = f"Block {block.index + 1}" + (f" of {block.n_blocks}" if block.n_blocks else "")
        return [Tile(title, f"{minutes}:{seconds:02} left", f"{block.name} · {block.mode}")]
    if status.schedule == "waiting":
        return [Tile("Schedule", "Not started", "nothing fires until then", "warning")]
    if status.schedule == "finished":
        return [Tile("Schedule", "Finished", "nothing fires any more", "warning")]
    return []


def _armed_wells(plate: Status) -> list[str]:
    return [name for name, own in plate.well_states.items() if any(rule.armed for rule in own.rules.values())]


def _other_wells(plate: Status, well: str) -> Tile:
    n_armed = sum(name != well for name in _armed_wells(plate))
    n_tripped = sum(name != well and bool(own.tripped) for name, own in plate.well_states.items())
    if n_armed:
        return Tile("Other wells", f"{n_armed} ARMED", f"{n_tripped} tripped" * bool(n_tripped), "armed")
    if n_tripped:
        return Tile("Other wells", f"{n_tripped} TRIPPED", "none armed", "trouble")
    return Tile("Other wells", "None armed")


def _triggers(status: Status) -> Tile:
    if not (rules := status.rules):
        return Tile("Triggers", "None", "no rule in the config")
    fired = f"{sum(rule.fired for rule in rules):,} fired"
    armed = [rule for rule in rules if rule.armed]
    gated = [rule for rule in armed if state_of(rule) == "gated"]
    n_faulty = sum(bool(rule.gate_fault) for rule in gated)
    waiting = f"{count(n_faulty, 'gate fault')} · " if n_faulty else f"{len(gated)} gated · " * bool(gated)
    if n_ready := sum(state_of(rule) == "armed" for rule in armed):
        share = f"{n_ready} of {len(rules)}"
        if status.well_states:
            share = f"in {len(_armed_wells(status))} of {count(len(status.well_states), 'well')}"
        return Tile("Triggers", "ARMED", f"{share} · {waiting}{fired}", "armed")
    if n_faulty < len(gated):
        return Tile("Triggers", "Armed, gated", f"{waiting}{fired}", "warning")
    if gated:
        return Tile("Triggers", "GATE FAULT", f"armed, but cannot fire · {fired}", "trouble")
    if armed:
        return Tile("Triggers", "Spent", f"max_total is used up · {fired}", "warning")
    if status.tripped:
        return Tile("Triggers", "TRIPPED", fired, "trouble")
    if status.disarmed_by:
        return Tile("Triggers", "DISARMED", f"automatically · {fired}", "trouble")
    return Tile("Triggers", "Disarmed", fired)
