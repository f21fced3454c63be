"""Asking and changing a running engine."""

from typing import Annotated

import typer
from typer import Argument, Option

from synchroscope._cli.arguments.common import ControlAddress, EngineAddress
from synchroscope.stream._core.limits import ENGINE_ADDRESS

commands = typer.Typer()

RuleName = Annotated[str | None, Argument(help="One rule; all by default.")]
Channels = Annotated[
    list[str], Argument(help="Numbers and ranges, such as 3,8-15, and units, such as unit:g0.u1.")
]
Wells = Annotated[
    list[str] | None,
    Option("--well", help="A well of the plate, or several, as in A1,B2 or by repeating it; all by default."),
]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask, even if it would fire far more often.")]
# A margin or a level in millivolts can be negative.
_MAY_BEGIN_WITH_A_DASH = {"ignore_unknown_options": True}


@commands.command()
def status(
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
    as_json: Annotated[bool, Option("--json", help="Print the whole status as JSON.")] = False,
    well: Annotated[str | None, Option(help="Show one well of the plate in full.")] = None,
) -> None:
    """Show a running engine's state, rules and outputs."""
    from synchroscope._cli.control import Target, show_status

    with Target(engine, control).open() as client:
        show_status(client.status(), as_json, well)


@commands.command()
def arm(
    name: RuleName = None,
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
    well: Wells = None,
) -> None:
    """Let a running engine's rules send triggers."""
    from synchroscope._cli.control import Target, change

    change(Target(engine, control), lambda client: client.arm(name, well))


@commands.command()
def disarm(
    name: RuleName = None,
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
    well: Wells = None,
) -> None:
    """Stop a running engine's rules from sending triggers."""
    from synchroscope._cli.control import Target, disarm

    disarm(Target(engine, control), name, well)


@commands.command(context_settings=_MAY_BEGIN_WITH_A_DASH)
def level(
    name: Annotated[str, Argument(help="The rule's name.")],
    value: Annotated[float, Argument(help="Its new above, below or margin.")],
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
    yes: Yes = False,
    well: Wells = None,
) -> None:
    """Change a running rule's level."""
    from synchroscope._cli.control import Target, change

    change(
        Target(engine, control),
        lambda client: client.set_level(name, value, well),
        None if yes else lambda client: client.preview_level(name, value, well),
    )


@commands.command(context_settings=_MAY_BEGIN_WITH_A_DASH)
def threshold(
    value: Annotated[float, Argument(help="In the unit of the detector's own threshold.")],
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
    yes: Yes = False,
) -> None:
    """Change a running detector's threshold."""
    from synchroscope._cli.control import Target, change

    change(
        Target(engine, control),
        lambda client: client.set_threshold(value),
        None if yes else lambda client: client.preview_threshold(value),
    )


@commands.command()
def exclude(
    channels: Channels, engine: EngineAddress = ENGINE_ADDRESS, control: ControlAddress = None
) -> None:
    """Leave channels or units out of a running engine's measures and rules."""
    from synchroscope._cli.control import Target, change

    change(Target(engine, control), lambda client: client.exclude(channels))


@commands.command()
def include(
    channels: Channels, engine: EngineAddress = ENGINE_ADDRESS, control: ControlAddress = None
) -> None:
    """Take excluded channels or units back in."""
    from synchroscope._cli.control import Target, change

    change(Target(engine, control), lambda client: client.include(channels))


@commands.command()
def note(
    text: Annotated[list[str], Argument(help="The remark. Put -- before one that begins with a dash.")],
    engine: EngineAddress = ENGINE_ADDRESS,
    control: ControlAddress = None,
) -> None:
    """Put a remark into a running engine's record."""
    from synchroscope._cli.control import Target, change

    change(Target(engine, control), lambda client: client.note(" ".join(text)))


@commands.command()
def start(engine: EngineAddress = ENGINE_ADDRESS, control: ControlAddress = None) -> None:
    """Start a running engine's schedule of blocks. It arms no rule."""
    from synchroscope._cli.control import Target, change

    change(Target(engine, control), lambda client: client.start_blocks())
