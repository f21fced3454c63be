"""The engine's state, and all that it publishes besides the pipeline's results."""

import time
import uuid
from typing import Any

from synchroscope.stream._config.load import Config
from synchroscope.stream._core.items import Notice
from synchroscope.stream._engine.intake import Intake
from synchroscope.stream._engine.log import log
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._pipeline.pipeline import EnginePipeline
from synchroscope.stream.triggers._rule import long_block_warning

_STATUS_S = 0.5


class Reporter:
    """`latest` is the last status sent. It is replaced, never changed, so any thread may read it."""

    def __init__(
        self, config: Config, pipeline: EnginePipeline, intake: Intake, outputs: Outputs, control_address: str
    ) -> None:
        self.state = "compiling"
        self.compiled: float | None = None
        self.source = ""
        self.latest: dict[str, Any] = {}
        self._rules = config.trigger
        self._pipeline, self._intake, self._outputs = pipeline, intake, outputs
        self._control_address = control_address
        self._run_id = uuid.uuid4().hex
        self._max_lag_s = min((rule.max_lag_s for rule in config.trigger), default=0.1)
        self._warns_of_long_blocks = bool(config.trigger)
        self._due_s = 0.0
        self._model_kept: object = None

    @property
    def is_armed(self) -> bool:
        """Whether any rule may be. Each arming sends a status."""
        return any(rule["armed"] for rule in self.latest["rules"])

    def chores(self, now_s: float) -> None:
        before, publisher = self.state, self._outputs.publisher
        self.send_deliveries()
        if before != "compiling":
            self._update_state(now_s)
        for change in publisher.comings_and_goings():
            header = {"change": change, "count": publisher.n_subscribers, "unix_s": time.time()}
            self._pipeline.outbox.send("subscribers", header)
        joined = publisher.someone_joined()
        # Display work is the first to go.
        shedding = self.state == "behind" or self._intake.meter.is_saturated
        self._pipeline.send_traces([] if shedding else publisher.traced)
        if joined or self.state != before or self._outputs.status_is_outdated or now_s >= self._due_s:
            self._due_s = now_s + _STATUS_S
            self.send()
        if self._outputs.recorder and (model := self._pipeline.sorter_model) not in (None, self._model_kept):
            self._model_kept = model
            self._outputs.recorder.attach(f"sorter-epoch-{self._pipeline.outbox.epoch}.npz", model.save)

    def send_deliveries(self) -> None:
        for header in self._outputs.deliveries():
            self._pipeline.outbox.send("delivery", header.as_dict())

    def describe(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "compiled": self.compiled,
            "run": self._run_id,
            "source": self.source,
            "lag_s": self._intake.worst_lag_s,
            "load": self._intake.meter.load,
            "bad_messages": self._intake.bad_messages,
            "sinks": self._outputs.health(),
            "publish_address": self._outputs.publisher.address,
            "control_address": self._control_address,
            "epoch": self._pipeline.outbox.epoch,
            **self._pipeline.status(),
        }

    def send(self) -> dict[str, Any]:
        header = self.describe()
        self._intake.worst_lag_s = self._intake.lag.latest_s if self.state == "behind" else 0.0
        self._outputs.status_is_outdated = False
        self._pipeline.outbox.send("status", header)
        self.latest = header
        return header

    def _update_state(self, now_s: float) -> None:
        intake = self._intake
        state = "behind" if intake.worst_lag_s > self._max_lag_s else "running"
        state = "waiting" if now_s > intake.data_due_s else state
        if state == "behind" != self.state:
            intake.warn(
                "behind", f"{intake.worst_lag_s:.2f} s behind the source; stale decisions are not sent"
            )
        elif state == "waiting" != self.state:
            log.info("no data; waiting for %s", self.source)
        self.state = state
        if self._warns_of_long_blocks and (text := long_block_warning(self._rules, intake.lag.block_s)):
            self._warns_of_long_blocks = False
            self._pipeline.update(Notice(text))
