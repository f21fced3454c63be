"""`arm`, `disarm`, `level` and `threshold`."""

from collections.abc import Callable
from typing import Any

from synchroscope._cli.terminal import say
from synchroscope.stream.client import Control


def change(engine: str, control: str | None, request: Callable[[Control], dict[str, Any]]) -> None:
    with Control(control) if control else Control.of_engine(engine) as client:
        reply = request(client)
    if reply["time_s"] is not None:
        say(
            f"from {reply['time_s']:.4f} s"
            + (f", sample {reply['sample']}" if reply["sample"] is not None else "")
        )
    if reply["threshold"] is not None:
        say(f"threshold {reply['threshold']:g}")
    for rule in reply["rules"]:
        level = f"{'margin' if rule['is_margin'] else rule['direction']} {rule['level']:g}"
        say(f"{rule['name']}: {'ARMED' if rule['armed'] else 'disarmed'}, {rule['measure']} {level}")
