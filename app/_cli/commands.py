"""The root of the command line."""

from typing import Annotated

import typer
from typer import Option

from synchroscope import __version__
from synchroscope._cli.arguments import analysis, control, experiment, preparation

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_TASKS = {
    "Run an experiment": experiment,
    "Prepare the rig and the rules": preparation,
    "Change a running engine": control,
    "Analyse": analysis,
}
for task, group in _TASKS.items():
    for command in group.commands.registered_commands:
        command.rich_help_panel = task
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
