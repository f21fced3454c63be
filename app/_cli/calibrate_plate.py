"""`calibrate` on a plate: each well's own level, from that well's baseline alone."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping

from msgspec import Struct, to_builtins

from synchroscope._cli.calibrate import Aim, Baseline, Found, Levels, RuleLevels, find_levels, say_heading
from synchroscope._cli.terminal import counted, number, progress, say, say_long_table
from synchroscope.stream._analysis.well_notes import joined_notes
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._rules.kind import RuleSettings

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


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
        for done, well in enumerate(served, 1):
            try:
                wells[well] = find_levels(baseline.in_well(well), aim)
            except UserError as error:  # As when all its trains were excluded in that time.
                problems[well] = [str(error)]
            report(done / len(served))
    if not wells:
        raise UserError(next(iter(problems.values()), ["no rule serves a well that has trains"])[0])
    notes = baseline.notes + joined_notes({well: own.notes for well, own in wells.items()} | problems)
    rules = {rule.name: _in_wells(rule, served, wells) for rule in config.trigger}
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


def _in_wells(rule: RuleSettings, names: list[str], wells: Mapping[str, Found]) -> _RuleInWells:
    found = {
        well: wells[well].rules[rule.name] if well in wells else RuleLevels()
        for well in names
        if rule.serves(well)
    }
    levels = {well: own.level for well, own in found.items() if own.level is not None}
    few = [well for well, own in found.items() if own.too_few_spikes]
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
