"""The status strip: a headline, tiles, and a list of what is wrong."""

from collections import Counter
from pathlib import PureWindowsPath  # Splits the paths of either kind of engine.
from typing import Any, Literal, NamedTuple

from synchroscope.dashboard._activity import Activity
from synchroscope.dashboard._feed import Feed, LiveFeed, RecordedFeed

LOST_AFTER_S = 2.5  # Five status messages in a row.
_SLOW_LAG_S = 0.1
_HIGH_LOAD = 0.8
_UNKNOWN = "\N{EN DASH}"
CHANNEL_STATES = ("ok", "flat", "saturated", "non-finite", "excluded")

Tone = Literal["good", "plain", "warning", "trouble", "armed"]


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


def strip(feed: Feed, activity: Activity | None) -> Strip:
    return _live(feed, activity) if isinstance(feed, LiveFeed) else _recorded(feed, activity)


def _live(feed: LiveFeed, activity: Activity | None) -> Strip:
    status, quiet_s = feed.history.status, feed.quiet_s
    titles = ("Trains", "Lag", "Loop", "Gaps and drops", "Recording", "Triggers")
    unknown = [Tile(title, _UNKNOWN) for title in titles]
    if quiet_s is None or not status:
        alarm = f"No engine at {feed.address} yet.\nStart one with: synchroscope run CONFIG"
        return Strip(Tile("Engine", "NO ENGINE", feed.address, "warning"), unknown, alarm)
    if quiet_s > LOST_AFTER_S:
        alarm = f"Nothing from the engine for {quiet_s:.0f} s.\nThe plots are frozen; this is not silence."
        unknown[-1] = Tile("Triggers", "Unknown", f"last seen: {_triggers(status).value.lower()}", "warning")
        return Strip(Tile("Engine", "ENGINE LOST", feed.address, "trouble"), unknown, alarm)
    tiles = [
        *(
            (_trains(status, activity), _lag(status), _loop(status))
            if status["state"] in ("running", "behind")
            else unknown[:3]
        ),
        _losses(status, feed.lost),
        _recorder(status),
        _triggers(status),
    ]
    problems = [f"{name}: {sink['problem']}" for name, sink in _sinks(status).items() if sink["problem"]]
    if any(sink["problem"] for name, sink in _sinks(status).items() if name != "record"):
        tiles[-1] = tiles[-1]._replace(detail="an output fails; see below", tone="trouble")
    notes = (*problems, *reversed(status.get("warnings") or ()))
    source = str(status.get("source", ""))
    match status["state"]:
        case "running":
            return Strip(Tile("Engine", "RUNNING", source, "good"), tiles, "", notes)
        case "behind":
            return Strip(Tile("Engine", "BEHIND", source, "trouble"), tiles, "", notes)
        case "compiling":
            return Strip(
                Tile("Engine", "STARTING", source, "warning"), tiles, "The engine is compiling.", notes
            )
    alarm = f"The engine is waiting for data from {source}."
    return Strip(Tile("Engine", "NO DATA", source, "warning"), tiles, alarm, notes)


def _recorded(feed: RecordedFeed, activity: Activity | None) -> Strip:
    history = feed.history
    state = Tile(
        "Not live", "SAVED RECORDING", "still reading…" if feed.is_loading else "drag the slider to scroll"
    )
    if feed.problem:
        state = state._replace(detail="read only in part; see below", tone="trouble")
    duration_s = sum(epoch.end_s - epoch.start_s for epoch in history.epochs)
    n_fired = sum(n for (_, outcome), n in feed.outcomes.items() if outcome == "fired")
    tiles = [
        _trains({}, activity),
        Tile("Length", _duration(duration_s), _count(len(history.epochs), "epoch")),
        Tile("Spikes", f"{history.table('spikes').n_rows:,}"),
        Tile("Gaps", f"{feed.n_gaps:,}", "", "warning" if feed.n_gaps else "plain"),
        Tile("Triggers", f"{n_fired:,} fired", f"of {_count(feed.outcomes.total(), 'decision')}"),
    ]
    return Strip(state, tiles, "", (feed.problem,) if feed.problem else ())


def _sinks(status: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return status.get("sinks") or {}


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _duration(time_s: float | None) -> str:
    if time_s is None:
        return _UNKNOWN
    if time_s < 1:
        return f"{1000 * time_s:.{2 if time_s < 0.001 else 1 if time_s < 0.01 else 0}f} ms"
    return f"{time_s:.1f} s" if time_s < 600 else f"{time_s / 60:.0f} min"


def _trains(status: dict[str, Any], activity: Activity | None) -> Tile:
    if activity is None:
        return Tile("Trains", _UNKNOWN)
    states = Counter(status.get("channel_states") or ())
    faults = [f"{states[code]} {name}" for code, name in enumerate(CHANNEL_STATES) if code and states[code]]
    n_trains, n_active = activity.n_trains, activity.n_active
    detail = " · ".join([f"{n_trains - n_active} silent for {activity.quiet_s:g} s", *faults])
    is_poor = n_active < 2 or states[2] or states[3]
    return Tile("Trains", f"{n_active} of {n_trains} active", detail, "warning" if is_poor else "plain")


def _lag(status: dict[str, Any]) -> Tile:
    lag_s = status.get("lag_s")
    tone: Tone = (
        "trouble" if status["state"] == "behind" else "warning" if (lag_s or 0) > _SLOW_LAG_S else "plain"
    )
    return Tile("Lag", _duration(lag_s), "behind the rig", tone)


def _loop(status: dict[str, Any]) -> Tile:
    loop_s, load = status.get("loop_s") or {}, status.get("load") or 0
    detail = f"max {_duration(loop_s.get('max'))} · load {load:.0%}"
    return Tile("Loop", _duration(loop_s.get("median")), detail, "warning" if load > _HIGH_LOAD else "plain")


def _losses(status: dict[str, Any], n_missed: int) -> Tile:
    counts = {
        "samples lost": status.get("lost_samples"),
        "bad messages": status.get("bad_messages"),
        "outputs dropped": sum(sink["dropped"] for sink in _sinks(status).values()),
        "messages missed here": n_missed,
    }
    losses = [f"{n:,} {what}" for what, n in counts.items() if n]
    n_gaps, n_artifacts = status.get("gaps") or 0, status.get("artifacts") or 0
    detail = " · ".join(losses + [_count(n_artifacts, "artifact")] * bool(n_artifacts)) or "nothing lost"
    value = _count(n_gaps, "gap") if n_gaps else "Drops" if losses else "None"
    return Tile("Gaps and drops", value, detail, "warning" if losses or n_gaps else "plain")


def _recorder(status: dict[str, Any]) -> Tile:
    if (sink := _sinks(status).get("record")) is None:
        return Tile("Recording", "Off", "nothing is saved")
    if sink["problem"]:
        return Tile("Recording", "FAILING", sink["problem"], "trouble")
    return Tile("Recording", "● On", PureWindowsPath(sink["target"]).name, "good")


def _triggers(status: dict[str, Any]) -> Tile:
    if not (rules := status.get("rules")):
        return Tile("Triggers", "None", "no rule in the config")
    fired = f"{sum(rule['fired'] for rule in rules):,} fired"
    if n_armed := sum(rule["armed"] for rule in rules):
        return Tile("Triggers", "ARMED", f"{n_armed} of {len(rules)} · {fired}", "armed")
    return Tile("Triggers", "Disarmed", fired)
