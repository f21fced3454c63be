"""Notes on the parts of a config, or of a recorded run, that have no effect on the data at hand."""

import tomllib
from typing import Any

from synchroscope.stream._config import Config, parse_config
from synchroscope.stream._errors import UserError
from synchroscope.stream._layout import unmatched_exclusions
from synchroscope.stream._lists import listed
from synchroscope.stream._settings import channel_set
from synchroscope.stream.recording import Recording

_INSTEAD = {
    "exclude": "leave trains out with measures.exclude",
    "groups": "each train stays apart",
    "positions_um": "each train stays apart",
}


def config_of(recording: Recording) -> Config:
    return parse_config(recording.config_toml, f"the config of {recording.path}")


def notes_on_spike_input(config: Config) -> list[str]:
    notes = [
        f"detector.{key} has no effect on spike times; {instead}"
        for key, instead in _INSTEAD.items()
        if config.detector.get(key)
    ]
    return notes + ["[sorter] has no effect on spike times, which have no waveforms"] * bool(config.sorter)


def notes_on_recorded_spikes(config: Config, recording: Recording) -> list[str]:
    """For another config than the run's own."""
    try:
        own = config_of(recording)
    except UserError as error:
        return [f"the recorded spikes are used, whatever [detector] and [sorter] say; {error}"]
    if not any(epoch.get("n_channels") for epoch in recording.epochs):
        notes = notes_on_spike_input(config)
    elif changed := _detection_changes(config, own):
        raw = "" if "voltage" in recording.topics else " in a run that has record.raw = true"
        notes = [
            "the recorded spikes are used, so where the config differs from the run's it has no effect "
            f"({listed(changed)}); --stream voltage detects again{raw}"
        ]
    else:
        notes = []
    excluded, gone = (channel_set(each.measures.exclude, "measures.exclude") for each in (config, own))
    if missed := sorted(gone - excluded):
        notes.append(f"the run's measures.exclude left out {listed(missed)}, so it holds no spikes of those")
    trains = (channels for epoch in recording.epochs for channels in epoch["train_channels"])
    return notes + unmatched_exclusions(excluded, gone.union(own.detector["exclude"] or (), *trains))


def notes_on_unrepeated_changes(recording: Recording) -> list[str]:
    if "control" not in recording.topics:
        return []
    return [
        "arming and the changes of level or threshold during the run are not repeated; "
        "rules and detector stay as the run's config set them"
    ]


def _detection_changes(config: Config, own: Config) -> list[str]:
    # Through TOML, so that a default and the same value written out compare equal.
    new, old = (tomllib.loads(each.to_toml()) for each in (config, own))
    changes = []
    for name in ("detector", "sorter"):
        if (name in new) != (name in old):
            changes.append(f"[{name}]")
        elif name in new:
            changes += [f"{name}.{key}" for key in _differing(new[name], old[name])]
    return changes


def _differing(new: dict[str, Any], old: dict[str, Any]) -> list[str]:
    if new.get("kind") != old.get("kind"):
        return ["kind"]
    return [key for key in new | old if new.get(key) != old.get(key)]
