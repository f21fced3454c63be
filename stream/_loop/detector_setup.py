"""Making the detector that a config and a stream's format call for."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from synchroscope.detectors import DETECTORS, Detector
from synchroscope.stream._config import DETECTOR_KINDS, Config
from synchroscope.stream._core.arguments import keywords
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Probe, Trains, Voltage
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._loop.plug_in_detector import PlugInByWell, PlugInDetector
from synchroscope.stream.files import read_probe


class VoltageFormat(NamedTuple):
    """What stays the same from chunk to chunk.

    Where the columns have `channel_numbers`, the detector is given every channel up to the highest, with
    the absent ones excluded. So a channel has the rig's number everywhere.
    """

    n_columns: int
    sample_rate_hz: float
    uv_per_unit: float
    channel_numbers: tuple[int, ...] | None = None
    channel_names: tuple[str, ...] | None = None
    probe: Probe | None = None

    def __str__(self) -> str:
        return f"{self.n_columns} channels at {self.sample_rate_hz:g} Hz and {self.uv_per_unit:g} uV a unit"

    @property
    def n_channels(self) -> int:
        return max(self.channel_numbers) + 1 if self.channel_numbers else self.n_columns

    def by_channel(self, by_column: Any, absent: object = 0) -> Any:
        """Entries for the columns, along the last axis, as entries for the channels."""
        if self.channel_numbers is None:
            return by_column
        columns = np.asarray(by_column)
        spread = np.full((*columns.shape[:-1], self.n_channels), absent, columns.dtype)
        spread[..., self.channel_numbers] = columns
        return spread


def format_of(voltage: Voltage, probe: Probe | None) -> VoltageFormat:
    shape = voltage.samples.shape[1], voltage.sample_rate_hz, voltage.uv_per_unit
    return VoltageFormat(*shape, voltage.channel_numbers, voltage.channel_names, probe)


def probe_of(config: Config, form: VoltageFormat) -> Probe | None:
    """With an entry for each channel: that of `probe.file`, or else the source's if it fits."""
    if path := config.probe.file:
        probe = probe_in(path)
        if len(probe.positions_um) != form.n_channels:
            raise UserError(
                f"probe.file {path} has {len(probe.positions_um)} channels; choose the same in the source"
            )
        return probe
    if form.probe is None or len(form.probe.positions_um) != form.n_columns:
        return None
    shanks, adc_groups = (
        own and list(map(int, form.by_channel(own))) for own in (form.probe.shanks, form.probe.adc_groups)
    )
    return Probe(form.by_channel(form.probe.positions_um.T).T, shanks, adc_groups)


@lru_cache(maxsize=8)
def _read(path: Path, _changed_ns: int) -> Probe:
    return read_probe(path)


def probe_in(file: str) -> Probe:
    """Read while the kernels compile, and not again on the loop unless the file has changed."""
    path = Path(file).expanduser().absolute()
    return _read(path, path.stat().st_mtime_ns if path.exists() else 0)


def channels_by_well(plate: PlateSettings, form: VoltageFormat) -> dict[str, list[int]]:
    present = sorted(form.channel_numbers or range(form.n_columns))
    plate.check_channels(present)
    names = form.by_channel(form.channel_names, "") if form.channel_names else range(form.n_channels)
    found = plate.divide(Trains([[channel] for channel in present], [str(names[own]) for own in present]))
    return {name: [present[number] for number in own] for name, own in found.items()}


def make_detector(config: Config, form: VoltageFormat) -> Detector | PlugInDetector | PlugInByWell:
    options = dict(config.detector)
    kind = DETECTOR_KINDS.needed(options.pop("kind"))
    takes = keywords(kind)
    excluded = config.measures.excluded.channels.union(options.get("exclude") or ())
    absent = set(range(form.n_channels)).difference(form.channel_numbers or range(form.n_columns))
    supplied: dict[str, Any] = {
        "exclude": sorted(excluded | absent),
        "uv_per_unit": form.uv_per_unit,
        "waveforms": config.sorter is not None,
    }
    if "shanks" in takes and (probe := probe_of(config, form)):  # Only detectors of spikes on a probe do.
        geometry: dict[str, Any] = {"shanks": probe.shanks, "adc_groups": probe.adc_groups}
        if not options.get("groups"):
            geometry["positions_um"] = probe.positions_um.tolist()
        supplied |= {key: value for key, value in geometry.items() if options.get(key) is None}
    options |= {name: value for name, value in supplied.items() if name in takes}

    def make(n_channels: int = form.n_channels, options: dict[str, Any] = options) -> Any:
        return kind(n_channels, form.sample_rate_hz, **options)

    if not config.plate:
        return make() if issubclass(kind, Detector) else PlugInDetector(make)
    wells = channels_by_well(config.plate, form)
    if kind in DETECTORS.values():  # A subclass may mix the channels that it is given.
        return cast(Detector, make(options=options | {"wells": wells}))
    return PlugInByWell(make, form.n_channels, options, wells, excluded)
