"""Whether a line of a release's `surface.txt` still holds."""

import functools
import importlib
import inspect
import re

import typer

from synchroscope._cli.commands import app

_MODULES = (
    *("stream.client", "stream.files", "stream.plugins", "stream.recording", "stream"),
    *("detectors.sorting", "detectors", "measures", "dashboard"),
)
_LINE = re.compile(r"(?P<path>[\w.]+)(?:\((?P<argument>\w+)(?:=\)|\) at (?P<place>\d+)))?")


def holds(line):
    return _command_holds(*line.split()[1:]) if line.startswith("synchroscope ") else _name_holds(line)


@functools.cache
def _commands():
    return typer.main.get_command(app).commands


def _command_holds(name, flag=None):
    command = _commands().get(name)
    return command is not None and (flag is None or any(flag in option.opts for option in command.params))


def _name_holds(line):
    path, argument, place = _LINE.fullmatch(line).groups()
    home = next(module for module in _MODULES if path.startswith(f"{module}."))
    module, (name, *members) = (
        importlib.import_module(f"synchroscope.{home}"),
        path[len(home) + 1 :].split("."),
    )
    try:
        thing = functools.reduce(getattr, [name, *members], module)
    except AttributeError:
        return False
    if name not in module.__all__ or argument is None:
        return name in module.__all__
    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    if place is None:
        return any(each.name == argument and each.kind != each.POSITIONAL_ONLY for each in parameters)
    positional = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return positional[int(place) :][:1] == [argument]
