"""Headers as their types. The page also takes the messages of other programs, whose headers may be loose."""

import math
from contextlib import suppress
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import msgspec
import numpy as np

from synchroscope.stream._wire import messages
from synchroscope.stream._wire.messages import Header
from synchroscope.stream.client import Message, UserError

_STAND_INS: dict[type, dict[str, Any]] = {
    messages.EpochHeader: {"cause": "unknown"},
    messages.SpikesHeader: {"n_trains": 0, "start_s": 0.0, "from_s": 0.0, "until_s": math.nan},
    messages.GapHeader: {"start_s": math.nan, "end_s": math.nan, "detail": ""},
    messages.DecisionHeader: {"decided_s": 0.0, "value": None, "sent_unix_s": None, "delay_s": 0.0},
    messages.DeliveryHeader: {"trigger_seq": None, "decided_s": 0.0, "delay_s": 0.0, "detail": ""},
    messages.RuleValueHeader: {"level": None},
    messages.BlockHeader: {"name": None, "mode": "", "index": 0, "duration_s": None},
    messages.HealthHeader: {"start_s": math.nan, "end_s": math.nan},
    messages.TraceHeader: {"low_uv": None, "high_uv": None},
    messages.ChanceHeader: dict.fromkeys(("start_s", "end_s", "timescale_s", "ready_in_s"), 0.0)
    | {"subset": None, "chance_per_minute": None},
    messages.Status: {"state": "waiting"},
    messages.RuleStatus: {"direction": "below", "level": None, "armed": False, "fired": 0},
    messages.BlockStatus: {"duration_s": 0.0, "n_blocks": 0},
    messages.Health: {"target": ""},
}
"""For the keys that an engine always sends and the page can do without."""
_fields = cache(msgspec.structs.fields)


def header_of(message: Message) -> Header | None:
    """None for an unknown topic. Raises TypeError if a key that the page needs is missing or wrong."""
    try:
        return messages.typed(message)
    except UserError:
        header: Header = _loosely(message.header, messages.header_type(message.topic))
        return header


def _loosely(value: Any, kind: Any) -> Any:
    """`value` as this type. A key that is null or makes no sense counts as absent."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return None if value is None else _loosely(value, arguments[0])
    if origin is list:
        return [_loosely(item, arguments[0]) for item in value or ()]
    if origin is dict:
        return {key: _loosely(item, arguments[1]) for key, item in dict(value).items()}
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        given, found = dict(value), dict(_STAND_INS.get(kind, {}))
        for field in _fields(kind):
            if given.get(field.name) is not None:
                with suppress(TypeError, ValueError):
                    found[field.name] = _loosely(given[field.name], field.type)
        return kind(**found)
    if kind is float and value is None:
        return math.nan
    if kind is str or origin is Literal:  # A later release may know more words.
        return str(value)
    return msgspec.convert(value, kind, strict=False)
