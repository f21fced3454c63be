"""What goes down a page's WebSocket: the length of a JSON header, the header, then its arrays."""

from typing import Any

import msgspec
import numpy as np

_ALIGNMENT = 8  # A browser reads an array in place only at a multiple of its item size.


def pack(value: object) -> bytes:
    """Each array becomes {"$array": dtype, "offset", "shape"} in the header. NaN in JSON becomes null."""
    body = bytearray()

    def place(array: Any) -> object:
        if not isinstance(array, np.ndarray):
            return array.item()
        if array.dtype.name not in ("uint8", "float32"):
            array = array.astype(np.float64)
        offset = len(body)
        body.extend(array.tobytes())
        body.extend(bytes(-len(body) % _ALIGNMENT))
        return {"$array": array.dtype.name, "offset": offset, "shape": array.shape}

    header = msgspec.json.encode(value, enc_hook=place)
    header += b" " * (-len(header) % _ALIGNMENT)
    return len(header).to_bytes(_ALIGNMENT, "little") + header + body


class Changes:
    """Leaves out the parts of a frame that the page has already, since each costs it a repaint."""

    def __init__(self) -> None:
        self._sent: dict[str, bytes] = {}

    def frame(self, parts: dict[str, object]) -> bytes | None:
        packed = {name: pack(part) for name, part in parts.items()}
        changed = {name: parts[name] for name in parts if packed[name] != self._sent.get(name)}
        self._sent |= packed
        return pack(changed) if changed else None
