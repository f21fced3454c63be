"""`check`: what an engine would see with this config. It opens no output, so it never triggers."""

import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from synchroscope._cli.terminal import counted, limits, say
from synchroscope.detectors import ChannelState
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import End, SpikeBlock, Voltage
from synchroscope.stream._lists import listed
from synchroscope.stream._pipeline import Pipeline
from synchroscope.stream._sockets import check_bind_address, sockets_unconnected
from synchroscope.stream._spike_queue import Floats
from synchroscope.stream._warm_up import warm_up
from synchroscope.stream._wire import Message
from synchroscope.stream.sources._channels import chosen_channels
from synchroscope.stream.sources._table import open_source
from synchroscope.stream.triggers._chance import chance_count, reach_warning
from synchroscope.stream.triggers._rule import long_block_warning

_PATIENCE_S = 5.0
_MOST_ROWS = 16
_BEFORE_UNITS = (
    "the sorter has yet to learn, so the trains, subsets and figures below hold only until units begin; "
    "set sorter.model to check with units"
)


class _Listener:
    """Spike rates are totals over the epochs that have the latest one's trains."""

    def __init__(self) -> None:
        self.counts = np.zeros(0, np.int64)
        self.seconds = 0.0
        self.block_sizes: list[int] = []
        self.warnings: Counter[str] = Counter()

    def add(self, message: Message) -> None:
        header = message.header
        if message.topic == "epoch" and header["n_trains"] != len(self.counts):
            self.counts, self.seconds = np.zeros(header["n_trains"], np.int64), 0.0
        elif message.topic == "spikes" and message.table is not None:
            self.counts += np.bincount(message.table["train"], minlength=len(self.counts))
            self.seconds += header["until_s"] - header["from_s"]
        elif message.topic == "notice":
            self.warnings[header["text"]] += 1
        elif message.topic == "gap" and header["cause"] not in ("late_start", "break"):
            self.warnings[f"{header['cause']}: {header['detail']}"] += 1


def check_config(path: Path, seconds: float) -> None:
    config = load_config(path)
    try:
        _validate(config)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    say(f"{path} is valid; {limits(asdict(config.measures))}")
    if not seconds:
        return
    heard = _Listener()
    learns = bool(config.sorter and not config.sorter["model"])
    listening = replace(config, sorter=None if learns else config.sorter, trigger=())
    description, status = _listen(listening, seconds, heard)
    awaits_units = learns and bool(heard.block_sizes)
    if awaits_units:
        say(f"note: {_BEFORE_UNITS}")
    for text, count in heard.warnings.most_common(_MOST_ROWS):
        say(f"warning: {text}" + (f" ({count} times)" if count > 1 else ""))
    if not heard.seconds:
        raise UserError(f"no usable data from {description}; start the rig, or check [source]")
    rates_hz = heard.counts / heard.seconds
    say(f"{description}: {heard.seconds:.1f} s")
    if heard.block_sizes:
        _report_voltage(status, heard.block_sizes)
        block_s = float(np.median(heard.block_sizes)) / status["sample_rate_hz"]
        if warning := long_block_warning(config.trigger, block_s):
            say(f"warning: {warning}")
    say(f"{counted(len(rates_hz), 'train')}; spike rates {_spread(rates_hz)} Hz")
    if silent := [status["train_labels"][i] for i in np.flatnonzero(rates_hz == 0)]:
        say(f"silent trains: {listed(silent)}")
    _report_rules(config, status["subsets"], rates_hz, awaits_units)


def _validate(config: Config) -> None:
    """Binds nothing and sends nothing."""
    check_bind_address(config.publish.address, "publish.address")
    check_bind_address(config.control.address, "control.address")
    if config.source["kind"] == "lsl":  # Opening it would send queries for streams.
        chosen_channels(config.source["channels"])
    else:
        with sockets_unconnected():
            open_source(config.source).close()
    for _ in warm_up(config):
        pass


def _listen(config: Config, seconds: float, heard: _Listener) -> tuple[str, dict[str, Any]]:
    with closing(open_source(config.source)) as source, Pipeline(config, heard.add, lambda: 0.0) as pipeline:
        deadline_s, ended = time.monotonic() + max(seconds, _PATIENCE_S), False
        while time.monotonic() < deadline_s and heard.seconds < seconds and not ended:
            for item in source.read(0.1):
                if isinstance(item, Voltage | SpikeBlock) and not heard.seconds:
                    deadline_s = time.monotonic() + seconds + 1.0
                if isinstance(item, Voltage):
                    heard.block_sizes.append(len(item.samples))
                ended |= isinstance(item, End)
                try:
                    pipeline.update(item)
                except UserError as error:
                    heard.warnings[f"skipped a message: {error}"] += 1
        pipeline.finish()
        return source.description, pipeline.status()


def _rounded(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")


def _spread(values: Floats) -> str:
    if len(values) <= _MOST_ROWS:
        return ", ".join(map(_rounded, values))
    return (
        f"{_rounded(values.min())} to {_rounded(values.max())}, median {_rounded(float(np.median(values)))}"
    )


def _report_voltage(status: dict[str, Any], block_sizes: list[int]) -> None:
    rate_hz, usual = status["sample_rate_hz"], int(np.median(block_sizes))
    varying = f", from {min(block_sizes)} to {max(block_sizes)}" if len(set(block_sizes)) > 1 else ""
    say(f"{counted(status['n_channels'], 'channel')} at {rate_hz:g} Hz")
    say(f"block size {usual} samples ({1000 * usual / rate_hz:.1f} ms){varying}")
    states = np.array(status["channel_states"])
    if (states == ChannelState.OK).any():
        unit = "uV, or counts if the rig sends no scale" if status["uv_per_unit"] == 1 else "uV"
        say(f"noise {_spread(np.array(status['noise_uv'])[states == ChannelState.OK])} {unit}")
    dead = np.flatnonzero((states != ChannelState.OK) & (states != ChannelState.EXCLUDED)).tolist()
    say(f"dead channels: {listed(dead) or 'none'}")


def _report_rules(
    config: Config, subsets: dict[str, list[int]], rates_hz: Floats, awaits_units: bool
) -> None:
    for rule in config.trigger:
        own_hz = rates_hz if rule.subset is None else rates_hz[subsets.get(rule.subset, [])]
        title = f"trigger {rule.name!r} ({'ARMED' if rule.armed else 'disarmed'})"
        if len(own_hz) < 2:
            outlook = "until units begin, so there is no estimate" if awaits_units else "and cannot fire"
            say(f"warning: {title} has fewer than two trains {outlook}")
            continue
        count, seconds = chance_count(rule, config.measures, own_hz)
        per_minute = _rounded(60 * max(count, 1) / seconds, 2)
        say(
            f"{title}: by chance {'about' if count else 'under'} {per_minute} a minute "
            f"({count} in {seconds} s of independent Poisson trains at these rates)"
        )
        if warning := reach_warning(rule, own_hz):
            say(f"warning: trigger {rule.name!r}: {warning}")
