"""Every command's arguments."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from synchroscope import __version__
from synchroscope._cli.file_flags import with_file_flags

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

_ENGINE = "tcp://127.0.0.1:5571"

ConfigFile = Annotated[Path, Argument(help="A TOML file; `synchroscope config` prints examples.")]
RuleName = Annotated[str | None, Argument(help="One rule; all by default.")]
EngineAddress = Annotated[str, Option("--engine", help="The engine's publish address.")]
ControlAddress = Annotated[str | None, Option("--control", help="Its control socket, instead of --engine.")]
RigAddress = Annotated[str | None, Option(help="Where to bind; by default the protocol's port on loopback.")]
Protocol = Annotated[str, Option(help="zmq, open-ephys or falcon.")]
Speed = Annotated[float, Option(help="Times real time; 0 is as fast as the engine takes it.")]
Chunk = Annotated[float | None, Option("--chunk", min=1e-4, max=10, help="Seconds in each message.")]
Duration = Annotated[float, Option(min=0.01, help="Stop after this many seconds.", show_default=False)]
Port = Annotated[int, Option(min=0, max=65_535, help="The page's port; 0 picks a free one.")]
NoBrowser = Annotated[bool, Option("--no-browser", help="Do not open the page.")]
Child = Annotated[bool, Option("--child", hidden=True)]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"synchroscope {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Spike-train synchrony, live: ISI-distance, SPIKE-distance and SPIKE-Synchronization."""


@app.command()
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


@app.command()
def run(
    config: ConfigFile,
    once: Annotated[bool, Option("--once", help="Exit after the source's first end.")] = False,
) -> None:
    """Run the engine until Ctrl-C."""
    from synchroscope._cli.live import run_config

    run_config(config, once)


@app.command()
def check(
    config: ConfigFile,
    seconds: Annotated[float, Option(min=0, max=3600, help="How long to listen; 0 only validates.")] = 3.0,
) -> None:
    """Validate a config, listen to its source, and estimate how often its rules fire by chance."""
    from synchroscope._cli.check import check_config

    check_config(config, seconds)


@app.command()
def config(name: Annotated[str | None, Argument(help="Which one; by default list them.")] = None) -> None:
    """Print a commented config to start from."""
    from synchroscope._cli.examples import print_example

    print_example(name)


@app.command()
@with_file_flags
def play(
    file: Annotated[Path, Argument(help="Voltage or spike times.")],
    file_options: dict[str, Any],
    address: RigAddress = None,
    protocol: Protocol = "zmq",
    speed: Speed = 1.0,
    chunk_s: Chunk = None,
    loop: Annotated[bool, Option("--loop", help="Begin again at the end.")] = False,
) -> None:
    """Send a recording at its own pace, as a rig would."""
    from synchroscope._cli.rig import Rig, play_file

    play_file(file, file_options, loop, Rig(protocol, address, speed, chunk_s))


@app.command()
def simulate(
    channels: Annotated[int, Option(help="How many to simulate.")] = 50,
    rate: Annotated[float, Option(help="Sampling rate in Hz.")] = 30_000.0,
    story: Annotated[str, Option(help="paper, volleys or poisson.")] = "paper",
    firing_rate: Annotated[float, Option(help="Background rate of each cell in Hz.")] = 5.0,
    seed: Annotated[int, Option(help="The same seed gives the same voltage.")] = 0,
    duration: Duration = math.inf,
    address: RigAddress = None,
    protocol: Protocol = "zmq",
    speed: Speed = 1.0,
    chunk_s: Chunk = None,
    child: Child = False,
) -> None:
    """Send simulated voltage, as a rig would."""
    from synchroscope._cli.rig import Rig, play_simulator

    settings = {
        "n_channels": channels,
        "sample_rate_hz": rate,
        "story": story,
        "rate_hz": firing_rate,
        "seed": seed,
    }
    play_simulator(settings, duration, Rig(protocol, address, speed, chunk_s), child)


@app.command()
@with_file_flags
def analyze(
    files: Annotated[list[Path], Argument(help="Voltage, spike times or recorded runs.")],
    file_options: dict[str, Any],
    config: Annotated[Path | None, Option(help="Use this config's detector, limits and rules.")] = None,
    start: Annotated[float | None, Option(help="The recording's first edge, in seconds.")] = None,
    end: Annotated[float | None, Option(help="Its last edge; by default the last spike or sample.")] = None,
    window: Annotated[
        tuple[float, float] | None, Option(help="Average only between these two times.")
    ] = None,
    max_silence: Annotated[
        float | None, Option(help="Leave a train out of intervals longer than this, in seconds; or inf.")
    ] = None,
    max_tau: Annotated[
        float | None, Option(help="Spikes further apart than this, in seconds, never coincide; or inf.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
    save: Annotated[Path | None, Option(help="A new folder for the spikes and profiles as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="A new HTML file for the raster and profiles.")] = None,
    table: Annotated[Path | None, Option(help="A new CSV file with one row for each recording.")] = None,
    jobs: Annotated[int, Option(min=1, help="Recordings at a time on this machine.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to work on.")] = None,
) -> None:
    """Run the pipeline at full speed on one recording or many."""
    from synchroscope._cli.analyze import analyze_one
    from synchroscope._cli.archive import analyze_many
    from synchroscope._cli.job import Job

    job = Job.of(
        config,
        file_options,
        start_s=start,
        end_s=end,
        window_s=window,
        max_silence_s=max_silence,
        max_tau_s=max_tau,
    )
    if len(files) == 1 and table is None and scheduler is None:
        analyze_one(files[0], job, as_json, save, plot)
    elif save or plot:
        raise typer.BadParameter("--save and --plot take one recording, with no --table or --scheduler")
    elif not analyze_many(files, job, as_json, table, jobs, scheduler):
        raise typer.Exit(1)


@app.command()
def export(
    recording: Annotated[Path, Argument(help="A folder that `run` wrote.")],
    destination: Annotated[Path, Argument(help="A new folder, or a new .nwb file.")],
    format: Annotated[
        str | None,
        Option(help="csv, pyspike or nwb; by default nwb for a name in .nwb, pyspike for .txt, else csv."),
    ] = None,
) -> None:
    """Convert a recorded run to CSV, PySpike text or NWB."""
    from synchroscope._cli.export import export_run

    export_run(recording, destination, format)


@app.command()
def dashboard(
    source: Annotated[str, Argument(help="An engine's publish address, or a recorded run.")] = _ENGINE,
    port: Port = 5006,
    host: Annotated[str, Option(help="Where to serve the page.")] = "127.0.0.1",
    token: Annotated[
        str | None, Option(envvar="SYNCHROSCOPE_DASHBOARD_TOKEN", help="Allows control beyond loopback.")
    ] = None,
    no_browser: NoBrowser = False,
    child: Child = False,
) -> None:
    """Show a running engine or a recorded run in a browser."""
    from synchroscope._cli.page import serve_page

    serve_page(source, host, port, token, browser=not no_browser, child=child)


@app.command()
def arm(name: RuleName = None, engine: EngineAddress = _ENGINE, control: ControlAddress = None) -> None:
    """Let a running engine's rules send triggers."""
    from synchroscope._cli.control import change

    change(engine, control, lambda client: client.arm(name))


@app.command()
def disarm(name: RuleName = None, engine: EngineAddress = _ENGINE, control: ControlAddress = None) -> None:
    """Stop a running engine's rules from sending triggers."""
    from synchroscope._cli.control import change

    change(engine, control, lambda client: client.disarm(name))


@app.command(context_settings={"ignore_unknown_options": True})  # A margin can be negative.
def level(
    name: Annotated[str, Argument(help="The rule's name.")],
    value: Annotated[float, Argument(help="Its new above, below or margin.")],
    engine: EngineAddress = _ENGINE,
    control: ControlAddress = None,
) -> None:
    """Change a running rule's level."""
    from synchroscope._cli.control import change

    change(engine, control, lambda client: client.set_level(name, value))


@app.command(context_settings={"ignore_unknown_options": True})  # A level in millivolts can be negative.
def threshold(
    value: Annotated[float, Argument(help="In the unit of the detector's own threshold.")],
    engine: EngineAddress = _ENGINE,
    control: ControlAddress = None,
) -> None:
    """Change a running detector's threshold."""
    from synchroscope._cli.control import change

    change(engine, control, lambda client: client.set_threshold(value))
