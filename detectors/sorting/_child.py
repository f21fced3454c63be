"""The program that a `Job` runs."""

import io
import json
import math
import os
import sys
import threading

import numpy as np

from ._learn import learn_model
from ._model import read_layout, write_model
from ._options import Options


def main() -> None:
    request = json.loads(sys.stdin.buffer.readline())
    layout, counts = read_layout(request["layout"]), np.array(request["counts"], np.int64)
    shape = (counts.max(), layout.first_wire[-1], layout.n_samples)
    slots = np.frombuffer(sys.stdin.buffer.read(4 * math.prod(shape)), np.float32).reshape(shape)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    answer = io.BytesIO()
    write_model(learn_model(layout, slots, counts, Options(**request["options"])), answer)
    sys.stdout.buffer.write(answer.getbuffer())
    sys.stdout.buffer.flush()
    os._exit(0)  # The parent is waiting, and there is nothing to tidy.


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()
