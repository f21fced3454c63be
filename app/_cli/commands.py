"""The root of the command line."""

from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand, TyperGroup

from synchroscope import __version__
from synchroscope._cli.arguments import analysis, control, experiment, preparation


def _without_types(parameters: list[Any]) -> list[Any]:
    """Typer's help shows the type of a switch too, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Root(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


app = typer.Typer(cls=_Root, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_TASKS = {
    "Run an experiment": experiment,
    "Prepare the rig and the rules": preparation,
    "Change a running engine": control,
    "Analyse": analysis,
}
for task, group in _TASKS.items():
    for command in group.commands.registered_commands:
        command.rich_help_panel, command.cls = task, _Command
    app.add_typer(group.commands)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"synchroscope {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Spike-train synchrony, live: ISI-distance, SPIKE-distance and SPIKE-Synchronization."""
