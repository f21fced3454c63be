"""Finds a spike table's header, its separator and the columns that matter."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

from msgspec import Struct

from synchroscope.stream._errors import UserError
from synchroscope.stream._lists import listed
from synchroscope.stream.files._numbers import NUMBER
from synchroscope.stream.files._options import FileOptions

SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 200
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milliseconds?",
    "us": "us|μs|usecs?|microseconds?",
    "samples": "samples?|frames?|ticks?|index",
}
# Matched against names without case, spaces or punctuation. An earlier pattern wins over a later one.
_TIME = (
    rf"(?:spike|peak)?(?:t|times?|timestamps?)(?:in)?(?:{'|'.join(_TIME_UNITS.values())})?",
    r"(?:spike|peak)?(?:seconds|samples?|frames?)(?:index|number|num)?",
)
_UNIT = tuple(
    rf"(?:spike)?(?:{kind})s?(?:ids?|index|idx|number|num|no|name|label)?"
    for kind in ("unit", "cluster", "neuron|cell", "train", "channel|chan|ch|electrode", "id|label|sender")
)
_SITE = (
    r"(?:tetrode|n?trode|tt|probe|shank|(?:channel|electrode|spike)?group)s?(?:ids?|index|idx|number|num|no|name)?",
)


class Table(Struct, frozen=True):
    """Where the rows start, and which columns matter, counted from 0."""

    separator: str
    n_lines_above: int
    names: list[str]
    has_header: bool
    time: int
    unit: int
    epoch: int | None
    sites: list[int]
    """Tetrodes, probes and the like, within each of which a sorter may number its units anew."""

    @property
    def labelled(self) -> list[int]:
        """The columns that hold names rather than times."""
        return [self.unit, *self.sites, *([] if self.epoch is None else [self.epoch])]

    @property
    def time_unit(self) -> str | None:
        return _time_unit(self.names[self.time]) if self.has_header else None

    @property
    def ignores_channels(self) -> bool:
        """Some sorters number the units of each channel from 1, and those would be pooled."""
        channels = _matches(self.names, None, _UNIT[4:5]) if self.has_header else []
        return channels not in ([], [self.unit]) and _key(self.names[self.unit]) != "train"


def find_table(text: str, options: FileOptions) -> Table | None:
    """Look for a header, under any title. With both columns given by number, none is needed."""
    wanted = (options.time_column, options.unit_column)
    by_number = all(column and column.isdecimal() for column in wanted)
    for number, line in enumerate(_head(text)):
        is_comment = line.lstrip().startswith("#")
        for separator in SEPARATORS:
            names = _split(line.lstrip("# ") if is_comment else line, separator)
            has_header = not any(NUMBER.fullmatch(name) for name in names)
            if is_comment and (by_number or (separator == " " and len(names) != 2)):
                continue
            time = _matches(names, options.time_column, _TIME)
            unit = _matches(names, options.unit_column, _UNIT)
            if not (time and unit) or not (has_header or by_number):
                continue
            if not has_header and not NUMBER.fullmatch(names[time[0]]):
                continue
            if not _fits(text, number, separator, time[0]):
                continue
            for flag, found in (("--time-column", time), ("--unit-column", unit)):
                if len(found) > 1:
                    choices = listed([f"{index + 1} ({names[index]})" for index in found])
                    raise UserError(f"several columns could be meant; give {flag} one of {choices}")
            if time == unit:
                raise UserError("--time-column and --unit-column name the same column; give two")
            epoch = next(iter(_matches(names, None, ("epoch|trial|sweep",))), None) if has_header else None
            sites = [i for i in _matches(names, None, _SITE) if has_header and i not in (time[0], unit[0])]
            return Table(separator, number + has_header, names, has_header, time[0], unit[0], epoch, sites)
    if any(wanted):
        raise UserError(
            f"the columns were not found in a table that starts with {first_line(text)!r:.80}; "
            "give --time-column and --unit-column, by name or by number from 1"
        )
    return None


def first_line(text: str) -> str:
    return next((line for line in _head(text) if line.strip() and not line.startswith("#")), "")


def rows_of(body: str, separator: str, n_lines_above: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and trimmed cells of each row that is neither empty nor a comment."""
    lines = (line.strip() if separator == " " else line for line in io.StringIO(body))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        # A unit may be called #3, and a spreadsheet writes #DIV/0! for a number.
        is_cell = any(cells[1:]) and re.fullmatch(r"#[\w/!?]+", cells[0])
        if any(cells) and (is_cell or not cells[0].startswith("#")):
            yield n_lines_above + reader.line_num, cells


def _head(text: str) -> list[str]:
    return text[: 2**18].split("\n")[:_HEAD_LINES]


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line[: 2**16]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _fits(text: str, number: int, separator: str, time: int) -> bool:
    """Whether a line is a header rather than a title with the same words: numbers follow, or nothing does."""
    below = [cells for _, cells in rows_of("\n".join(_head(text)[number + 1 : number + 20]), separator, 0)]
    return not below or any(re.search("[0-9]", "".join(cells[time : time + 1])) for cells in below)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(names: list[str], wanted: str | None, patterns: tuple[str, ...]) -> list[int]:
    if wanted is not None and wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(names) else []
    keys = [_key(name) for name in names[:256]]
    for pattern in patterns if wanted is None else (re.escape(_key(wanted)),):
        if found := [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            return found
    return []


def _time_unit(name: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    words = re.findall(r"[^\W_]+", spaced.casefold())
    words.append(
        re.sub(r"^(?:spike|peak)?(?:timestamps?|times(?!a|ec)|time|t)?(?:in(?!dex))?", "", _key(name))
    )
    units = (unit for word in words for unit, pattern in _TIME_UNITS.items() if re.fullmatch(pattern, word))
    return next(units, None)
