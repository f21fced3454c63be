"""A plain Chromium, as a user has it. A test driver would copy every WebSocket frame through the browser."""

import contextlib
import itertools
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import psutil

from tests.dashboard.rig import OFFLINE
from tests.support import program, wait_for

# Chromium takes DevTools requests on descriptor 3 and answers on 4, each ended by a zero byte.
_WITH_PIPES = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]


class Tab:
    """The browser's only one. No inspector is switched on, so it sends nothing but answers."""

    def __init__(self, browser: subprocess.Popen[bytes]) -> None:
        self._requests, self._answers, self._unread = browser.stdin, browser.stdout, b""
        self._process = psutil.Process(browser.pid)
        self._numbers = itertools.count(1)
        self._session: dict[str, str] = {}
        [page] = wait_for(lambda: self.call("Target.getTargets", filter=[{"type": "page"}])["targetInfos"])
        self._session = self.call("Target.attachToTarget", targetId=page["targetId"], flatten=True)

    def call(self, method: str, **params: Any) -> Any:
        request = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._requests.write(json.dumps(request).encode() + b"\0")
        while (answer := self._read()).get("id") != request["id"]:
            pass
        if "error" in answer or "exceptionDetails" in answer["result"]:
            raise RuntimeError(f"{method} failed: {answer}")
        return answer["result"]

    def _read(self) -> Any:
        while b"\0" not in self._unread:
            if not (more := self._answers.read(65_536)):
                raise RuntimeError("Chromium has ended")
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def evaluate(self, script: str) -> Any:
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def processes(self) -> list[psutil.Process]:
        """The whole browser's, as they are now."""
        return [self._process, *self._process.children(recursive=True)]


@contextlib.contextmanager
def plain_chromium(width: int, height: int) -> Iterator[Tab]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [
            "--headless",
            f"--user-data-dir={profile}",
            *OFFLINE,
            *["--no-sandbox"] * (os.geteuid() == 0),
        ]
        command = [*_WITH_PIPES, program("chromium"), "about:blank", *flags]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as browser:
            try:
                tab = Tab(browser)
                size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
                tab.call("Emulation.setDeviceMetricsOverride", **size)
                yield tab
            finally:
                browser.terminate()
