"""Arguments that several commands take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ConfigFile = Annotated[Path, Argument(help="A TOML file; `synchroscope config` prints examples.")]
EngineAddress = Annotated[str, Option("--engine", help="The engine's publish address.")]
ControlAddress = Annotated[str | None, Option("--control", help="Its control socket, instead of --engine.")]
Duration = Annotated[float, Option(min=0.01, help="Stop after this many seconds.", show_default=False)]
Port = Annotated[int, Option(min=0, max=65_535, help="The page's port; 0 picks a free one.")]
NoBrowser = Annotated[bool, Option("--no-browser", help="Do not open the page.")]
Child = Annotated[bool, Option("--child", hidden=True)]


_FLAGS: dict[str, tuple[Any, str, str]] = {
    "stream": (str, "--stream", "Which signal or table, in a file that has several."),
    "sample_rate_hz": (float, "--sample-rate --rate", "Sampling rate in Hz, where the file does not say."),
    "n_channels": (int, "--channels", "Channel count of flat binary."),
    "dtype": (str, "--dtype", "Sample type of flat binary, such as int16."),
    "uv_per_unit": (float, "--uv-per-unit", "Microvolts in one count."),
    "time_unit": (str, "--time-unit", "Of spike times: s, ms, us or samples."),
    "time_column": (str, "--time-column", "A table's column of times, by name or number from 1."),
    "unit_column": (str, "--unit-column", "A table's columns of units, as in unit or 1,2."),
    "layout": (str, "--layout", "Text with one train in each of its lines or columns."),
    "keep_empty": (bool, "--keep-empty", "Read a blank line as a train with no spikes."),
    "epoch": (int, "--epoch", "Which epoch or trial, in a table or run that has several."),
    "clusters": (str, "--clusters", "Of a sorting whose units are rated: good or all."),
    "select": (list[str], "--select", "Read only these spikes, as in well=A1 or unit=3,7. Can be repeated."),
    "ignore_column": (list[str], "--ignore-column", "A column that tells nothing apart. Can be repeated."),
    "trials_as_trains": (bool, "--trials-as-trains", "Read each trial of one unit as a train."),
    "bin_width_s": (float, "--bin-width", "Seconds in each bin of a matrix of zeros and ones."),
    "header": (str, "--header", "What holds names, not times: the first row or column, both or none."),
}


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `file_options` argument by one flag for each."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _FLAGS}
        given = {
            name: tuple(value) or None if isinstance(value, list) else value for name, value in given.items()
        }
        command(file_options={name: value for name, value in given.items() if value is not None}, **arguments)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "file_options"]
    for name, (kind, flag, text) in _FLAGS.items():
        hint = Annotated[kind | None, Option(*flag.split(), help=text, rich_help_panel="Reading the file")]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        )
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
