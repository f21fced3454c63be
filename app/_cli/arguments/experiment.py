"""Running an engine and its page."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from synchroscope._cli.arguments.common import (
    Child,
    ConfigFile,
    Duration,
    NoBrowser,
    Port,
    with_chance_flags,
    with_file_flags,
    with_measure_flags,
)
from synchroscope._cli.terminal import say
from synchroscope.stream._core.errors import UserError, nearest
from synchroscope.stream._core.limits import ENGINE_ADDRESS

commands = typer.Typer()


@commands.command()
def demo(
    duration: Duration = math.inf,
    no_dashboard: Annotated[bool, Option("--no-dashboard", help="Run without the page.")] = False,
    port: Port = 5006,
    no_browser: NoBrowser = False,
    channels: Annotated[int, Option(min=2, max=1024, help="How many to simulate.")] = 50,
) -> None:
    """Run a simulated rig, the engine and the dashboard."""
    from synchroscope._cli.live import run_demo

    run_demo(duration, channels, dashboard=not no_dashboard, port=port, browser=not no_browser)


@commands.command()
def run(
    config: ConfigFile,
    once: Annotated[bool, Option("--once", help="Exit after the source's first end.")] = False,
) -> None:
    """Run the engine until Ctrl-C."""
    from synchroscope._cli.live import run_config

    run_config(config, once)


@commands.command()
def config(name: Annotated[str | None, Argument(help="Which one; by default list them.")] = None) -> None:
    """Print a commented config to start from."""
    from importlib.resources import files

    shipped = {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files("synchroscope.configs").iterdir()
        if file.name.endswith(".toml")
    }
    if name is None:
        for known, text in sorted(shipped.items()):
            say(f"{known:15}{text.splitlines()[0].lstrip('# ')}")
    elif (name := name.removesuffix(".toml")) in shipped:
        sys.stdout.write(shipped[name])
    else:
        raise UserError(f"no config is named {name!r}; {nearest(name, sorted(shipped))}")


@commands.command()
@with_file_flags
@with_chance_flags
@with_measure_flags
def dashboard(
    file_options: dict[str, Any],
    measure_options: dict[str, Any],
    chance_options: dict[str, Any],
    source: Annotated[
        str, Argument(help="An engine's publish address, a recorded run, or a file of spikes or voltage.")
    ] = ENGINE_ADDRESS,
    config: Annotated[
        Path | None, Option(help="For a file or a run: the detector, limits, subsets and rules.")
    ] = None,
    start: Annotated[float | None, Option(help="For a file: its first edge, in seconds.")] = None,
    end: Annotated[float | None, Option(help="For a file: its last edge.")] = None,
    port: Port = 5006,
    host: Annotated[str, Option(help="Where to serve the page.")] = "127.0.0.1",
    token: Annotated[
        str | None, Option(envvar="SYNCHROSCOPE_DASHBOARD_TOKEN", help="Allows control beyond loopback.")
    ] = None,
    no_browser: NoBrowser = False,
    child: Child = False,
) -> None:
    """Show a running engine, a recorded run or a file in a browser."""
    from synchroscope._cli.page import Asked, serve_page

    edges = {name: time_s for name, time_s in (("start_s", start), ("end_s", end)) if time_s is not None}
    asked = Asked(config, file_options, edges | measure_options, chance_options)
    serve_page(source, asked, host, port, token, browser=not no_browser, child=child)
