"""What a subscriber needs of the wire format to put messages aside, and to read them again later."""

from synchroscope.stream._wire.format import joined, pack, unpack

__all__ = ["joined", "pack", "unpack"]
