"""The program that a `LearningProcess` runs."""

import io
import json
import os
import sys
import threading

from synchroscope._parent import wait_for_parent
from synchroscope.detectors.sorting._collection import receive
from synchroscope.detectors.sorting._model import write_model
from synchroscope.detectors.sorting._options import LearningOptions


def main() -> None:
    request = json.loads(sys.stdin.buffer.readline())
    learn = receive(request, sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    answer = io.BytesIO()
    write_model(learn(LearningOptions(**request["options"])), answer)
    sys.stdout.buffer.write(answer.getbuffer())
    sys.stdout.buffer.flush()
    os._exit(0)  # The parent is waiting, and there is nothing to tidy.


def _end_with_parent() -> None:
    wait_for_parent()
    os._exit(1)


if __name__ == "__main__":
    main()
