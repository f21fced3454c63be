"""The loop against the wall clock: reading the source, the interlocks, and the status."""

import math
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import closing
from typing import Literal

from msgspec import UNSET, UnsetType
from msgspec.structs import asdict

from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, End, Holding, Item, Source, SpikeBlock, Voltage
from synchroscope.stream._engine.commands import Commands
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._engine.log import Throttle, log
from synchroscope.stream._engine.meters import UNKNOWN_LAG_S, LagMeter, LoadMeter
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.warm_up import warm_up
from synchroscope.stream._observers.previews import History
from synchroscope.stream._observers.thread import ObserverThread
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._rules.rule import long_block_warning
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Ending, Status
from synchroscope.stream.sources._kinds import is_rig

STALL_S = 3.0  # `synchroscope disarm` waits longer, so an engine that never heard it disarms all the same.
_FRESH_S = 0.002
_PAUSE_S = 0.25
_WAKING_S = 0.05  # For ZeroMQ's thread, which was paused too, to hand over what came meanwhile.

_CHORES_S = 0.02
_STATUS_S = 0.5
_COLLECT_S = 0.002
_AWAKE_S = 0.002
_SILENT_S = 1.0
_OUT_OF_STEP_S = 1.0
_DRAIN_S = 2.0
_DRAIN_READ_S = 0.01
_DRAINED_AFTER_S = 0.05  # Of waiting in all. A live rig always has more, but the engine waits for it.


class _GivenUpError(Exception):
    """The engine is stopping, and the item at hand would take too long."""


class Run:
    """On one thread, call `compile`, `announce_ready`, `follow`, `finish`, `announce_end` and `close`."""

    def __init__(
        self, config: Config, server: ControlServer, outputs: Outputs, is_stopping: Callable[[], bool]
    ) -> None:
        history, self._observers = History(config), ObserverThread(config)
        self._is_rig = is_rig(config.source)
        # A rehearsal at any speed decides as it would in real time, unless it can drive a stimulator.
        safety = config.safety if self._is_rig or config.outputs else None
        gate = self._gate = Gate(self._lag_s, safety, outputs.threads.values(), config.plate is not None)
        observe = history.before(self._observers.take)
        self.loop = Loop(config, outputs.send, observe, gate, between_pieces=self._between_pieces)
        self.source_description = ""
        self.latest_status: Message | None = None
        """It is replaced, never changed, so any thread may read it."""
        self._commands = Commands(self.loop, gate, history, outputs, self._status, self._send_status)
        self._config, self._server, self._outputs, self._is_stopping = config, server, outputs, is_stopping
        self._id = uuid.uuid4().hex
        self._state: Literal["compiling", "waiting", "running", "behind"] = "compiling"
        self._compiled: float | None = None
        self._ended: Ending | UnsetType = UNSET
        self._once = self._has_ended = False
        self._lag, self._load, self._throttle = LagMeter(self._is_rig), LoadMeter(), Throttle()
        self._worst_lag_s = 0.0  # Since the last status.
        self._n_bad_messages = 0
        self._data_at_s = self._silent_at_s = self._chores_at_s = self._status_at_s = -math.inf
        self._checked_at_s = self._give_up_at_s = math.inf
        self._was_out_of_step = False
        self._warns_of_long_blocks = bool(config.trigger)
        self._model_kept: object = None

    def compile(self) -> None:
        """A second thread has the sockets meanwhile, since the compiler can hold this one for seconds."""
        done = threading.Event()

        def keep_alive() -> None:
            self._send_status()
            while not done.wait(_CHORES_S):
                self._server.answer(self._commands.handle)
                self._do_chores(time.perf_counter())

        thread = threading.Thread(target=keep_alive, name="synchroscope-compiling")
        thread.start()
        try:
            with closing(warm_up(self._config)) as steps:
                for share in steps:
                    if share is not None and self._compiled is None:
                        log.info("compiling the kernels for this computer; later starts take seconds")
                    self._compiled = share
                    if self._is_stopping():
                        break
        finally:
            self._compiled = None
            done.set()
            thread.join()

    def announce_ready(self) -> None:
        self._state = "waiting"
        if failure := self._outputs.forbidding_failure:
            self.loop.outbox.warn(failure)
            self._disarm("recording", failure)
        self._send_status()
        address = self._outputs.publisher.address
        log.info("ready; publishing on %s; waiting for %s", address, self.source_description)

    def follow(self, source: Source, once: bool) -> None:
        """Until it is stopping, or with `once` until the source's first end."""
        self._once, self._load = once, LoadMeter()
        try:
            self._read_until_stopped(source)
            if self._is_rig and not self._has_ended:
                self._drain(source)
            if isinstance(source, Holding):
                self._take(source.finish(), time.perf_counter())
        except _GivenUpError:
            until_s = self.loop.outbox.position().time_s
            rest = "it" if until_s is None else f"what came after {until_s:.3f} s"
            self.loop.outbox.warn(f"stopped with input still queued; {rest} is left out")

    def _read_until_stopped(self, source: Source) -> None:
        read_at_s = time.perf_counter()
        while not (self._has_ended or self._is_stopping()):
            self._check_interlocks(time.perf_counter())
            if self._observers.is_outrun:  # Data that comes faster than real time can wait.
                self._end_turn(time.perf_counter(), _COLLECT_S)
                continue
            items = self._next_items(source)
            now_s = time.perf_counter()
            turn_s, read_at_s = now_s - read_at_s, now_s
            if turn_s > 2 * _CHORES_S:
                self._lag.away(turn_s - 2 * _CHORES_S)
            elif not items and turn_s > _CHORES_S / 2:
                self._lag.idle()
            self._take(items, now_s)
            if now_s - self._data_at_s >= _CHORES_S:  # No more is coming for now.
                self.loop.flush()
            self._end_turn(now_s)

    def finish(self) -> None:
        """Finalize the profiles, and record what the outputs say as they close."""
        self._has_ended = True
        while self._server.answer_deferred():
            time.sleep(_COLLECT_S)
        self.loop.finish()
        while self._observers.is_busy:
            self.loop.outbox.send_observed(self._observers.collect(_CHORES_S))
        self._state = "waiting"
        self._send_status()
        self._outputs.close_outputs()
        self._send_deliveries()

    def announce_end(self, error_type: type[BaseException] | None, *_: object) -> None:
        """The last status, as an exit callback. It comes only once no output can be written to any more."""
        self._outputs.close_outputs()
        self._outputs.close_record()
        if error_type and not issubclass(error_type, KeyboardInterrupt):
            self._ended = "failed"
        else:
            self._ended = "stopped" if error_type or self._is_stopping() else "finished"
        self._send_status()

    def close(self) -> None:
        self._commands.close()
        self._observers.close()
        self.loop.close()

    # Reading

    def _read(self, source: Source, timeout_s: float) -> list[Item]:
        """A source that raises ends the run, and the record says why."""
        try:
            return source.read(timeout_s)
        except (Exception, SystemExit) as error:
            cause = (
                str(error) if isinstance(error, UserError) else f"{source.description} failed: {error!r:.200}"
            )
            self.loop.outbox.warn(f"the run ends, since its source cannot be read: {cause}", "source")
            raise UserError(cause) from error

    def _next_items(self, source: Source) -> list[Item]:
        """Poll for a moment if a trigger is near. Waking, with cold caches, takes longer than deciding."""
        while self._expects_trigger and time.perf_counter() < self._data_at_s + _AWAKE_S:
            if items := self._read(source, 0):
                return items
        is_busy = self._observers.is_busy or self._gate.is_holding
        return self._read(source, _COLLECT_S if is_busy else _CHORES_S)

    @property
    def _expects_trigger(self) -> bool:
        plate = self.loop.plate
        return plate.epoch is not None and plate.epoch.expects_decision and plate.is_armed

    def _drain(self, source: Source) -> None:
        waited_s = 0.0
        self._check_patience()
        while waited_s < _DRAINED_AFTER_S and not self._has_ended:
            if not (items := self._read(source, 0)):
                asked_s = time.perf_counter()
                items = self._read(source, _DRAIN_READ_S)
                waited_s += min(time.perf_counter() - asked_s, _DRAIN_READ_S) if items else _DRAIN_READ_S
            now_s = time.perf_counter()
            self._take(items, now_s)
            self._end_turn(now_s)
            self._check_patience()

    def _check_patience(self) -> None:
        """An engine that is stopping takes in what is queued for only so long."""
        if self._is_stopping() and not self._has_ended:
            self._give_up_at_s = min(self._give_up_at_s, (now_s := time.perf_counter()) + _DRAIN_S)
            if now_s > self._give_up_at_s:
                raise _GivenUpError

    def _between_pieces(self) -> None:
        """A turn within one long item."""
        self.loop.plate.flush()
        self._end_turn(time.perf_counter())
        self._check_interlocks(time.perf_counter())
        while self._observers.is_outrun:
            self._end_turn(time.perf_counter(), _COLLECT_S)
            self._check_interlocks(time.perf_counter())
        self._check_patience()

    def _take(self, items: list[Item], read_at_s: float) -> None:
        for item in items:
            # This costs the way to a trigger nothing where the last check has only just been.
            if (now_s := time.perf_counter()) - self._checked_at_s > _FRESH_S:
                self._check_interlocks(now_s)
            if isinstance(item, Voltage | SpikeBlock):
                self._take_data(item, read_at_s)
            elif self._accepts(item) and isinstance(item, End | Break):
                self._lag.restart()
            self._has_ended |= self._once and isinstance(item, End)

    def _take_data(self, item: Voltage | SpikeBlock, read_at_s: float) -> None:
        if isinstance(item, Voltage):
            length_s = len(item.samples) / item.sample_rate_hz
            until_s = item.first_sample / item.sample_rate_hz + length_s
        else:
            length_s, until_s = 0.0, item.until_s
        self._lag.offer(until_s, read_at_s)
        if not self._accepts(item):
            return
        self._worst_lag_s = max(self._worst_lag_s, self._lag.accept(self._load.is_saturated))
        self._data_at_s, self._silent_at_s = read_at_s, read_at_s + _SILENT_S + length_s
        if self._outputs.recorder and isinstance(item, Voltage):
            self._outputs.recorder.send_voltage(item, self.loop.outbox.epoch)

    def _accepts(self, item: Item) -> bool:
        try:
            self.loop.update(item)
        except UserError as error:
            self._n_bad_messages += 1
            self._warn("bad message", f"skipped a message: {error}")
            return False
        return True

    def _warn(self, kind: str, text: str) -> None:
        """At a limited rate for each kind."""
        if shown := self._throttle.admit(kind, text):
            self.loop.outbox.warn(shown)

    # Interlocks

    def _check_interlocks(self, now_s: float) -> None:
        """Before any decision come the operator's requests, and the engine's own reasons to disarm."""
        away_s, self._checked_at_s = now_s - self._checked_at_s, now_s
        if away_s > _PAUSE_S and self.loop.plate.is_armed:
            time.sleep(_WAKING_S)
        self._server.answer(self._commands.handle)
        if away_s > STALL_S:
            self._disarm("stall", f"the engine stalled for {away_s:.1f} s")
        elif failure := self._outputs.forbidding_failure:
            self._disarm("recording", failure)
        self.loop.plate.release()

    def _disarm(self, cause: str, reason: str) -> None:
        if self.loop.plate.is_armed:
            log.error("%s", reason)
            self.loop.plate.disarm(cause)
            self._send_status()

    def _lag_s(self, depth_s: float) -> float:
        """Endless where nothing may fire, so that every decision is stale, even for a rule with no limit."""
        now_s = time.perf_counter()
        away_s = now_s - self._checked_at_s  # The engine can be paused while it judges a chunk.
        may_have_missed_a_disarm = away_s > _PAUSE_S and (away_s > STALL_S or self._server.is_asked)
        if self._has_ended or self._is_stopping() or may_have_missed_a_disarm:
            return math.inf
        return self._lag.lag_s(now_s, depth_s)

    # The status, and all else that is published besides the loop's results

    def _end_turn(self, read_at_s: float, wait_s: float = 0.0) -> None:
        self.loop.outbox.send_observed(self._observers.collect(wait_s or self._observers.features_wait_s))
        if read_at_s >= self._chores_at_s:
            self._chores_at_s = read_at_s + _CHORES_S
            self._do_chores(read_at_s)
        self._load.turn_ends(read_at_s)

    def _do_chores(self, now_s: float) -> None:
        before, outputs, outbox = self._state, self._outputs, self.loop.outbox
        self._send_deliveries()
        if before != "compiling":
            self._update_state(now_s)
        for change in outputs.publisher.comings_and_goings():
            outbox.send(change)
        joined = outputs.publisher.someone_joined()
        if (detection := self.loop.voltage.detection) and self.loop.voltage.is_open:
            is_shedding = self._state == "behind" or self._load.is_saturated  # Display work goes first.
            for trace in detection.traces([] if is_shedding else outputs.publisher.traced):
                outbox.send(*trace)
        if joined or self._state != before or outputs.status_is_outdated or now_s >= self._status_at_s:
            self._status_at_s = now_s + _STATUS_S
            self._send_status()
        model = (
            detection.sorting.model if detection and detection.sorting and detection.sorting.sorter else None
        )
        if outputs.recorder and model and model is not self._model_kept:
            self._model_kept = model
            outputs.recorder.attach(f"sorter-epoch-{outbox.epoch}.npz", model.save)

    def _update_state(self, now_s: float) -> None:
        before, rules = self._state, self._config.trigger
        is_behind = self._worst_lag_s > min((rule.max_lag_s for rule in rules), default=0.1)
        self._state = "waiting" if now_s > self._silent_at_s else "behind" if is_behind else "running"
        if self._state == "behind" != before:
            self._warn("behind", f"{self._worst_lag_s:.2f} s behind the source; stale decisions are not sent")
        elif self._state == "waiting" != before:
            log.info("no data; waiting for %s", self.source_description)
        is_out_of_step = self._lag.pace.unknown_s > _OUT_OF_STEP_S
        if rules and is_out_of_step and not self._was_out_of_step:
            self.loop.outbox.warn(
                "the data has not kept step with the wall clock, so it may be a backlog of unknown age; it "
                f"counts as {UNKNOWN_LAG_S:g} s late until it does. To rehearse at a higher speed, "
                "start the engine anew or set max_lag_s above that"
            )
        self._was_out_of_step = is_out_of_step
        if self._warns_of_long_blocks and (text := long_block_warning(rules, self._lag.block_s)):
            self._warns_of_long_blocks = False
            self.loop.outbox.warn(text)

    def _send_deliveries(self) -> None:
        for delivery in self._outputs.deliveries():
            self.loop.outbox.send(delivery)

    def _status(self) -> Status:
        return Status(
            **asdict(self.loop.status()),
            state=self._state,
            ended=self._ended,
            compiled=self._compiled,
            run=self._id,
            source=self.source_description,
            lag_s=self._worst_lag_s,
            load=self._load.load,
            bad_messages=self._n_bad_messages,
            sinks=self._outputs.health(),
            publish_address=self._outputs.publisher.address,
            control_address=self._server.address,
        )

    def _send_status(self) -> Status:
        status = self._status()
        self._worst_lag_s = self._lag.latest_s if self._state == "behind" else 0.0
        self._outputs.status_is_outdated = False
        self.latest_status = self.loop.outbox.send(status)
        return status
