"""The pipeline at full speed on a file or a recorded run, and the summary of what it gave."""

import math
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import IO, Any, Literal, NamedTuple

from msgspec.structs import replace

from synchroscope.measures._chance.levels import Spread, on_all_cores
from synchroscope.stream._analysis.leaders import auto_mrts_s
from synchroscope.stream._analysis.outcome import Outcome
from synchroscope.stream._analysis.passes import Data
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.summary import summarize
from synchroscope.stream._config.load import Config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import Message
from synchroscope.stream.files import FileOptions

_SHARE_BEFORE_UNBOUNDED_WORK = 0.1


def analyze(
    path: Any,
    config: Config | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    window_s: tuple[float, float] | None = None,
    windows_s: Iterable[tuple[float, float]] | None = None,
    around: str | Iterable[float] | None = None,
    max_silence_s: float | None = None,
    max_tau_s: float | None = None,
    mrts_s: float | Literal["auto"] | None = None,
    rate_independent: bool | None = None,
    between: tuple[str, str] | None = None,
    order: bool | None = None,
    sync_filter: float | None = None,
    n_surrogates: int | None = None,
    timescale_s: float = math.inf,
    seed: int = 0,
    pairs: bool = False,
    options: FileOptions | None = None,
    on_message: Callable[[Message], None] | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """What `synchroscope analyze --json` prints. `path` may also be anything else that `open_file` takes.

    Each keyword is the flag of that name. The measures' settings are those given, or else the config's, or
    else a recorded run's own; with none of these there are no limits.
    `start_s` and `end_s` are the recording's edges; windows only narrow the averages.
    `on_message` gets what a live engine would publish, and `on_progress` the share that is done.
    """
    request = Request(
        start_s=start_s,
        end_s=end_s,
        window_s=window_s,
        windows_s=None if windows_s is None else [(start, end) for start, end in windows_s],
        around=around if around is None or isinstance(around, str) else list(around),
        max_silence_s=max_silence_s,
        max_tau_s=max_tau_s,
        mrts_s=mrts_s,
        rate_independent=rate_independent,
        between=between,
        order=order,
        sync_filter=sync_filter,
        n_surrogates=n_surrogates,
        timescale_s=timescale_s,
        seed=seed,
        pairs=pairs,
    )
    return carry_out(request, path, config, options or FileOptions(), Hooks(on_message, on_progress))


class Hooks(NamedTuple):
    """Where an analysis reports to, and where its surrogates are made.

    `on_result` is called at the end, while the spikes can still be read.
    """

    on_message: Callable[[Message], None] | None = None
    on_progress: Callable[[float], None] | None = None
    on_result: Callable[[dict[str, Any], Outcome, Config], None] | None = None
    spread: Spread = on_all_cores


def carry_out(
    request: Request, source: Any, config: Config | None, options: FileOptions, hooks: Hooks
) -> dict[str, Any]:
    on_message, report = hooks.on_message, hooks.on_progress or (lambda _: None)
    is_unbounded = request.n_surrogates or request.pairs
    share = _SHARE_BEFORE_UNBOUNDED_WORK if is_unbounded else 1.0
    with ExitStack() as closing:
        data = Data(source, config, request, options, closing)
        if request.mrts_s == "auto":  # It takes all the spikes, so they are found once beforehand.
            with tempfile.TemporaryFile() as file:
                mrts_s = auto_mrts_s(_one_pass(data, file, None, lambda _: report(0.0)).epochs)
            data.config = replace(data.config, measures=replace(data.config.measures, mrts_s=mrts_s))
        file = closing.enter_context(tempfile.TemporaryFile())
        outcome = _one_pass(data, file, on_message, lambda done: report(share * done))
        result = summarize(
            data, outcome, request, hooks.spread, lambda done: report(share + (1 - share) * done), on_message
        )
        if hooks.on_result:
            hooks.on_result(result, outcome, data.config)
        return result


def _one_pass(
    data: Data, file: IO[bytes], on_message: Callable[[Message], None] | None, report: Callable[[float], None]
) -> Outcome:
    outcome, done_s = Outcome(file), 0.0

    def emit(message: Message) -> None:
        nonlocal done_s
        outcome.add(message)
        if message.topic == "spikes" and data.duration_s > 0:
            done_s += message.header["until_s"] - message.header["from_s"]
            report(min(1.0, done_s / data.duration_s))
        if on_message:
            on_message(message)

    data.run(emit, with_every_topic=on_message is not None)
    if not outcome.epochs:
        raise UserError(f"{data.name} holds no data to analyze")
    return outcome
