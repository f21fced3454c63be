"""The rows of an archive in the terminal: a table, and one note for each cause."""

import re
from collections.abc import Iterator
from itertools import groupby

import msgspec

from synchroscope._cli.archive_rows import BETWEEN_NOTES, Row, is_of_a_well
from synchroscope._cli.result_text import settings
from synchroscope._cli.terminal import complain, counted, number, say, say_table
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.stream._analysis.notes import is_on_defaults
from synchroscope.stream._core.errors import listed
from synchroscope.stream.files._options import natural

_USUAL = {"n_trains": "trains", "n_spikes": "spikes"} | {name: own.title for name, own in STANDARD.items()}
_FURTHER = {
    "chance_spike_sync_mean": "its chance",
    "chance_spike_sync_p": "p",
    "n_kept_spikes": "spikes kept",
    "sorted_synfire_indicator": "Synfire, sorted",
    "lead": "lead",
    "order_p": "p",
    "events_per_minute": "events a minute",
    "event_duration_s": "lasting (s)",
    "event_width_s": "width (s)",
}
_OF_WELLS = {
    "active_trains": "active",
    "rate_hz": "rate (Hz)",
    "events_per_minute": "bursts a minute",
    "event_duration_s": "lasting (s)",
    "sttc": "STTC",
    "spike_sync": "SPIKE-Sync",
    "spike_sync_excess": "excess",
}
_NOT_FOR_WELLS = ("chance_spike_sync_mean", "event_width_s")
_DIGITS = dict.fromkeys(("n_trains", "n_spikes", "n_kept_spikes", "active_trains"), 0)
_VERDICTS = ("chance_spike_sync_p", "order_p")
_MOST_SPELLED_OUT = 2
_COUNTS = re.compile(r"([\d,]+) trains? with ([\d,]+) spikes?(.*)")
# What differs between two notes with one cause: figures and the names of trains, but no name in quotes.
_PARTICULARS = re.compile(r"('[^' ]*')|(?:\S*\d\S*\s*(?:and |more)*)+|s\b")


def print_rows(rows: list[Row]) -> None:
    is_one_file = len({row["file"] for row in rows}) == 1
    _print_notes(rows, is_one_file, on_defaults=True)
    if others := [row for row in rows if not is_of_a_well(row)]:
        _print_table(others, is_one_file)
    for file, wells in groupby(filter(is_of_a_well, rows), lambda row: row["file"]):
        if not is_one_file:
            say(file)
        _print_wells(list(wells))
    if unshown := [key for key in ("windows", "pairs", "assemblies") if any(row[key] for row in rows)]:
        say(f"--json has the values of the single {' and '.join(unshown)}")
    measured = [row for row in others if row.get("read")]
    for line in _by_cause(measured, [[f"read {row['read']}"] for row in measured], is_one_file):
        say(line)
    _print_notes(rows, is_one_file, on_defaults=False)


def _print_notes(rows: list[Row], is_one_file: bool, on_defaults: bool) -> None:
    texts: list[list[str]] = [row["notes"].split(BETWEEN_NOTES) if row["notes"] else [] for row in rows]
    notes = [[note for note in own if is_on_defaults(note) == on_defaults] for own in texts]
    of_measured = [own for row, own in zip(rows, notes, strict=True) if row.get("read")] or notes
    shared = [note for note in of_measured[0] if all(note in own for own in of_measured)]
    own_notes = [[note for note in own if note not in shared] for own in notes]
    for line in [*shared, *_by_cause(rows, own_notes, is_one_file)]:
        say(f"note: {line}")


def print_errors(rows: list[Row]) -> None:
    """An error names its file and its part. Where many parts have the same, one stands for all."""
    causes: dict[str, list[Row]] = {}
    for row in rows:
        if row["error"]:
            causes.setdefault(row["error"].replace(f", {row.get('by')} {row.get('part')}", ""), []).append(
                row
            )
    for first, *others in causes.values():
        parts = [row["part"] for row in others if "part" in row]
        complain(first["error"] + (f" (likewise in {first['by']} {listed(parts)})" if parts else ""))


def _print_table(rows: list[Row], is_one_file: bool) -> None:
    sets = []
    for row in rows:
        options = settings(msgspec.convert(row, MeasureOptions))
        sets += _sets(_name([row], is_one_file), row, options)
    digits = _DIGITS | dict.fromkeys(STANDARD, 6)
    _say_sets("" if "by" in rows[0] else "file", sets, _USUAL | _further(sets), digits)


def _print_wells(rows: list[Row]) -> None:
    sets = [own for row in rows for own in _sets(row["part"], row, "")]
    further = {
        key: title for key, title in _further(sets).items() if key not in (*_OF_WELLS, *_NOT_FOR_WELLS)
    }
    _say_sets(rows[0]["by"], sets, _OF_WELLS | further, _DIGITS | {"rate_hz": 2, "events_per_minute": 1})
    if measured := [row for row in rows if row["event_width_s"]]:
        first, is_own = measured[0], len({row["mrts_s"] for row in measured}) > 1
        options = settings(msgspec.convert(first | {"mrts_s": 0.0} if is_own else first, MeasureOptions))
        options += "; each well has its own minimum relevant time scale" * is_own
        say(f"bursts at a width of {first['event_width_s']:g} s; excess is over chance; {options}")
    if read := [row["read"] for row in rows if row.get("read")]:
        say(f"read {_all_read(read)}")


def _all_read(texts: list[str]) -> str:
    """What the wells of one file have read, as one line: their sums, and what all say of the origin."""
    if not (found := [own for text in texts if (own := _COUNTS.match(text))]):
        return texts[0]
    n_trains, n_spikes = (sum(int(own[i].replace(",", "")) for own in found) for i in (1, 2))
    first, *others = (own[3].split(", ") for own in found)
    shared = (part for part in dict.fromkeys(first) if all(part in own for own in others))
    return f"{counted(n_trains, 'train')} with {counted(n_spikes, 'spike')}{', '.join(shared)}"


def _sets(name: str, row: Row, remark: str) -> list[tuple[str, Row, str]]:
    """The title, cells and remark of a line for all trains, and of one for each subset."""
    lines = [(name, row, remark)]
    for subset in row["subsets"]:
        prefix = f"subset/{subset}/"
        cells = {key.removeprefix(prefix): value for key, value in row.items() if key.startswith(prefix)}
        lines.append((f"{name}, {subset}", cells, ""))
    return lines


def _further(sets: list[tuple[str, Row, str]]) -> dict[str, str]:
    return {key: title for key, title in _FURTHER.items() if any(key in own for _, own, _ in sets)}


def _say_sets(
    corner: str, sets: list[tuple[str, Row, str]], titles: dict[str, str], digits: dict[str, int]
) -> None:
    lines = [[corner, *titles.values(), ""]]
    for name, cells, remark in sets:
        if cells["too_few_spikes"]:
            hidden = (*_VERDICTS, *STANDARD) if is_of_a_well(cells) else _VERDICTS
            cells, remark = cells | dict.fromkeys(hidden), "; ".join(filter(None, [TOO_FEW, remark]))
        values = (number(cells[key], digits.get(key, 3)) if key in cells else "" for key in titles)
        lines.append([name, *values, remark])
    say_table(lines)


def _name(rows: list[Row], is_one_file: bool) -> str:
    """Of some parts of one file, or of the file."""
    if "by" not in (first := rows[0]):
        return str(first["file"])
    return f"{first['file']}, " * (not is_one_file) + f"{first['by']} {listed([row['part'] for row in rows])}"


def _by_cause(rows: list[Row], texts: list[list[str]], is_one_file: bool) -> Iterator[str]:
    """What the parts of one file have to say, once for each cause. The table has each part's own words."""
    causes: dict[tuple[str, str], dict[str, list[Row]]] = {}
    for row, own in zip(rows, texts, strict=True):
        for text in own:
            cause = _PARTICULARS.sub(r"\1", text) if "by" in row else text
            causes.setdefault((row["file"], cause), {}).setdefault(text, []).append(row)
    for alike in causes.values():
        (text, first), *others = alike.items()
        if len(alike) <= _MOST_SPELLED_OUT:
            yield from (f"{_name(own, is_one_file)}: {words}" for words, own in alike.items())
        else:
            rest = {row["part"]: row for _, own in others for row in own if row["part"] != first[0]["part"]}
            in_order = [rest[part] for part in sorted(rest, key=natural)]
            likewise = f" (likewise in {_name(in_order, True)})" if rest else ""
            yield f"{_name(first, is_one_file)}: {text}{likewise}"
