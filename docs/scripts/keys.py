"""Write docs/keys.md from the classes whose arguments are the config's keys."""

import inspect
import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

from synchroscope.detectors.sorting import Trainer
from synchroscope.stream import _config
from synchroscope.stream._core.arguments import keywords
from synchroscope.stream._core.settings import BlockSettings, FeatureSettings
from synchroscope.stream._rules.behaviour import OnlyWhile
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.kinds import RULE_KINDS
from synchroscope.stream._rules.treatments import Treatment

PAGE = Path(__file__).parents[1] / "keys.md"
_INTRODUCTION = """# Config keys

This page lists every key of a [config](configuration.md) with its default. `python docs/scripts/keys.py`
writes it from the code. A *required* key must be given if its table is present. A key that is *not set* is
off, or its value is worked out from the stream. The linked pages say what the keys mean.
"""
_SOURCE_PAGES = {
    "zmq": "configuration",
    "file": "configuration",
    "simulator": "configuration",
    "merge": "scaling",
}
_RULE_PAGES = {"rate": "bursts", "clamp": "clamp", "external": "decoder"}
_SETTINGS_PAGES = {
    "chance": "chance",
    **dict.fromkeys(("safety", "blanking", "schedule"), "closed-loop"),
}


class Table(NamedTuple):
    title: str
    page: str
    defaults: dict[str, Any]


def _defaults(*classes: type, without: Collection[str] = ()) -> dict[str, Any]:
    found = {name: p.default for cls in classes for name, p in keywords(cls).items()}
    return {name: default for name, default in found.items() if name not in (*without, "rate_hz")}


def tables() -> Iterator[Table]:
    for kind, cls in _config.SOURCE_KINDS.items():
        yield Table(f'`[source]` with `kind = "{kind}"`', _SOURCE_PAGES.get(kind, "rigs"), _defaults(cls))
    for kind, cls in _config.DETECTOR_KINDS.items():
        defaults = _defaults(cls, without=_config._FROM_THE_STREAM)
        yield Table(f'`[detector]` with `kind = "{kind}"`', "detectors", defaults)
    sorter = _defaults(_config.SorterSettings, Trainer, without=_config._FORMER_SORTER_KEYS)
    edits = {key: sorter.pop(key) for key in ("drop", "merge")}
    yield Table("`[sorter]`", "sorting", sorter)
    yield Table("`[sorter]`, to edit its units", "units", edits)
    for name, cls in get_type_hints(_config.Config).items():
        if hasattr(cls, "__struct_fields__"):
            yield Table(f"`[{name}]`", _SETTINGS_PAGES.get(name, "configuration"), _defaults(cls))
    yield Table("`[features]`", "wire", _defaults(FeatureSettings))
    common = _defaults(RuleSettings)
    yield Table("`[[trigger]]`", "closed-loop", _defaults(RuleSettings, without=["unused"]))
    for kind, cls in RULE_KINDS.items():
        defaults = {key: own for key, own in _defaults(cls).items() if (key, own) not in common.items()}
        yield Table(f'`[[trigger]]` with `kind = "{kind}"`', _RULE_PAGES.get(kind, "closed-loop"), defaults)
    yield Table("A gate in `only_while`", "behaviour", _defaults(OnlyWhile))
    yield Table("One of `treatments`", "closed-loop", _defaults(Treatment))
    yield Table("`[[block]]`", "closed-loop", _defaults(BlockSettings))
    for name, cls in _config.OUTPUT_KINDS.items():
        yield Table(f"`[{name}]`", "outputs", _defaults(cls))


def _shown(default: Any) -> str:
    if default is inspect.Parameter.empty:
        return "required"
    return "not set" if default is None else f"`{json.dumps(default).replace('Infinity', 'inf')}`"


def text() -> str:
    config = _config.load_config()
    source, detector = config.source["kind"], config.detector["kind"]
    lines = [_INTRODUCTION, f"The default `kind` of source is `{source}`, and that of detector `{detector}`."]
    for table in tables():
        lines += [f"\n## {table.title}\n", f"See [{table.page.replace('-', ' ')}]({table.page}.md).\n"]
        lines += ["| Key | Default |", "|---|---|"]
        lines += [f"| `{key}` | {_shown(default)} |" for key, default in table.defaults.items()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), "utf-8")
