"""Lists within a one-line message."""

from collections.abc import Sequence

_MAX_LISTED = 12


def listed(items: Sequence[object], max_length: int | None = 80) -> str:
    """The first few, each cut to `max_length` characters, and how many more there are."""
    shown = ", ".join(str(item)[:max_length] for item in items[:_MAX_LISTED])
    return shown if len(items) <= _MAX_LISTED else f"{shown} and {len(items) - _MAX_LISTED} more"
