"""`calibrate` on a plate: each well's own level, from that well's baseline alone."""

import json
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing.process import BaseProcess

from msgspec import Struct, to_builtins

from synchroscope._cli.calibrate import Aim, Found, Levels, RuleLevels, find_levels, say_heading
from synchroscope._cli.calibrate_baseline import Baseline
from synchroscope._cli.terminal import counted, number, progress, say, say_long_table
from synchroscope._limits import n_cores
from synchroscope.stream._analysis.well_notes import joined_notes
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._rules.kind import RuleSettings

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_LONG_S, _MOST_WORKERS = 20.0, 16


class _RuleInWells(Struct, frozen=True):
    """The first two go into the config. A plate has no one `level`."""

    levels: dict[str, float]
    wells: list[str]
    too_few_spikes: list[str]
    no_level: list[str]
    level: None = None


class _PlateResult(Struct, frozen=True):
    duration_s: float
    timescale_s: float | None
    rules: dict[str, _RuleInWells]
    notes: list[str]
    wells: dict[str, Found]


def calibrate_plate(baseline: Baseline, aim: Aim, as_json: bool) -> Levels:
    if aim.plot or aim.events not in (None, "auto"):
        what = "--plot draws the levels" if aim.plot else "a file lists the events"
        raise UserError(f"{what} of one well; choose it with --well")
    config, wells, problems = baseline.config, {}, {}
    served = [well for well in baseline.wells if any(rule.serves(well) for rule in config.trigger)]
    with progress() as report:
        for well, found in zip(served, _each_well(baseline, served, aim), strict=True):
            if isinstance(found, str):
                problems[well] = [found]
            else:
                wells[well] = found
            report((len(wells) + len(problems)) / len(served))
    if not wells:
        raise UserError(next(iter(problems.values()), ["no rule serves a well that has trains"])[0])
    notes = baseline.notes + joined_notes({well: own.notes for well, own in wells.items()} | problems)
    rules = {rule.name: _in_wells(rule, served, baseline.silent, wells) for rule in config.trigger}
    longest = max(wells.values(), key=lambda own: own.duration_s)
    if as_json:
        result = _PlateResult(longest.duration_s, longest.timescale_s, rules, notes, wells)
        print(json.dumps(to_builtins(result), indent=2))
    else:
        say_heading(longest, aim)
        for rule in config.trigger:
            if rule.level_key and rule.has_threshold:
                _show(rule, rules[rule.name], wells, aim)
        for note in notes:
            say(f"note: {note}")
    levels: defaultdict[tuple[str, float], list[str]] = defaultdict(list)
    for name, own in rules.items():
        for well, level in own.levels.items():
            levels[name, level].append(well)
    return dict(levels)


def _each_well(baseline: Baseline, wells: list[str], aim: Aim) -> Iterator[Found | str]:
    """Rules that average run in Python and take seconds for a well, so long work goes to processes."""
    waiting, spent_s = deque(wells), list[float]()
    # The first well also loads the kernels, so its time tells nothing.
    while waiting and (n_cores() < 2 or sum(spent_s[1:]) * len(waiting) <= _LONG_S * len(spent_s[1:])):
        began_s = time.perf_counter()
        yield _found(baseline.in_well(waiting.popleft()), aim)
        spent_s.append(time.perf_counter() - began_s)
    if not waiting:
        return
    n_workers, running = min(n_cores(), len(waiting), _MOST_WORKERS), deque[Future[Found | str]]()
    with ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn"), _begin_worker) as pool:
        while waiting or running:
            while waiting and len(running) <= n_workers:  # Few wells' spikes are in memory at a time.
                own = baseline.in_well(waiting.popleft())
                messages = {own.well: list(own.messages(own.well))}
                running.append(pool.submit(_found, own._replace(messages=messages.__getitem__), aim))
            yield running.popleft().result()


def _found(baseline: Baseline, aim: Aim) -> Found | str:
    """Or why there is nothing to find, as when all the well's trains were excluded in that time."""
    try:
        return find_levels(baseline, aim)
    except UserError as error:
        return str(error)


def _begin_worker() -> None:
    """It gives way to a running engine, and ends at Ctrl-C, or with its parent however that ends."""

    def end_with(parent: BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform != "win32":
        os.nice(10)
    threading.Thread(target=end_with, args=(multiprocessing.parent_process(),), daemon=True).start()


def _in_wells(
    rule: RuleSettings, names: list[str], silent: Sequence[str], wells: Mapping[str, Found]
) -> _RuleInWells:
    found = {
        well: wells[well].rules[rule.name] if well in wells else RuleLevels()
        for well in names
        if rule.serves(well)
    }
    levels = {well: own.level for well, own in found.items() if own.level is not None}
    few = [well for well, own in found.items() if own.too_few_spikes] + [*filter(rule.serves, silent)]
    return _RuleInWells(levels, [*levels], few, [well for well in found if well not in (*levels, *few)])


def _show(rule: RuleSettings, result: _RuleInWells, wells: Mapping[str, Found], aim: Aim) -> None:
    found = {well: wells[well].rules[rule.name] for well in result.levels}
    say()
    say(f"trigger {rule.name!r} ({rule.kind_name}) has a level in {counted(len(found), 'well')}")
    if found:
        heading = ["well", str(rule.level_key), "a minute", "by chance", *["F1"] * bool(aim.events)]
        rows = [
            [well, f"{own.level:g}", number(own.per_minute, 2), number(own.chance_per_minute, 2)]
            + ([number(own.f1 or 0.0, 2)] if aim.events else [])
            for well, own in found.items()
        ]
        say_long_table(heading, rows)
    for cause, names in ("too few spikes", result.too_few_spikes), ("no sound level", result.no_level):
        if names:
            say(f"{cause} in {counted(len(names), 'well')}: {', '.join(names)}")
    if not found:
        return
    say(f"for {aim.goal(next(iter(found.values())))} in each well, put this into its [[trigger]]:")
    pairs = (
        f"{well if _BARE_KEY.fullmatch(well) else _quoted(well)} = {own!r}"
        for well, own in result.levels.items()
    )
    say(f"levels = {{ {', '.join(pairs)} }}")
    if lacking := result.too_few_spikes + result.no_level:
        say(f"wells = [{', '.join(map(_quoted, result.wells))}]")
        say(f"without that line, the rule goes on at {rule.level_key} = {rule.level:g} in {listed(lacking)}")


def _quoted(name: str) -> str:
    """As TOML in ASCII, which any terminal shows as it is."""
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{ord(found[0]):08X}", name) + '"'
