"""A Dask cluster, for recordings and for their surrogates. Only plain data travels."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from synchroscope._cli.terminal import say
from synchroscope.measures._chance.levels import Study, SurrogateValues
from synchroscope.stream._core.errors import UserError, require

_CONNECT_S = 10


@contextmanager
def connected(scheduler: str) -> Iterator[Any]:
    distributed = require("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError):
        raise UserError(
            f"no Dask scheduler answers at {scheduler}; start one, or leave --scheduler out"
        ) from None
    with client:
        if not client.nthreads():
            say(f"waiting for a worker to join {scheduler}", sys.stderr)
        yield client


def over_the_cluster(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
    """A `Spread` for a task that runs on a worker. That gives up its thread while it waits."""
    import distributed

    with distributed.worker_client() as client:
        packed = client.scatter(_pack(study), hash=False)
        futures = [client.submit(run_surrogates, packed, own.start, own.stop, pure=False) for own in batches]
        while futures:
            yield _unpack(futures.pop(0).result(), SurrogateValues)


def run_surrogates(packed_study: bytes, first: int, stop: int) -> bytes:
    return _pack(_unpack(packed_study, Study).run(range(first, stop)))


def _pack(value: Study | SurrogateValues) -> bytes:
    def as_bytes(array: Any) -> bytes:
        np.save(file := io.BytesIO(), array, allow_pickle=False)
        return file.getvalue()

    return msgspec.msgpack.encode(value, enc_hook=as_bytes)


def _unpack(packed: bytes, kind: type) -> Any:
    return msgspec.msgpack.decode(packed, type=kind, dec_hook=lambda _, own: np.load(io.BytesIO(own)))
