"""The guard on a device, which is any single environment that has a `make_safe`.

Every reset and step passes a gate, which is shut before `make_safe` is called, so no thread can drive the device
afterwards. A call that was under way may still do so. It is followed by `make_safe` again, and the next episode waits.
"""

from __future__ import annotations

import atexit
import contextlib
import math
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from sa_control.core.common.errors import EpisodeError
from sa_control.core.rollout import signals
from sa_control.core.rollout.contract import Copy
from sa_control.core.rollout.episodes import Failure

_LAST_STEP = 0.05  # seconds, for a call that is not hung to return before the device is made safe
_BEFORE_CLOSING = 2.0  # seconds to wait for a hanging call, at the end of a run; Ctrl-C should not seem ignored
_BEFORE_AN_EPISODE = 10.0  # likewise before the next episode; the timeouts of ports and sockets are usually shorter
_POLLING = 0.005  # seconds; short beside any device's period

_lock = threading.RLock()  # of the gates, and of what follows
_open_gates: set[Gate] = set()
_unsettled: set[Gate] = set()  # shut, but with a call that has yet to return or to be followed by `make_safe`
_is_ending = threading.Event()  # the process is, so no gate may open


class GateShut(BaseException):
    """The episode has been ended by another thread. It is no `Exception`, so that nothing takes it for a failure."""


class Gate:
    """One episode's way to a device. It stands in for the device's `Copy`."""

    def __init__(self, copy: Copy) -> None:
        self.copy = copy
        self.env = copy.env
        self._caller: threading.Thread | None = None  # the thread that is inside the device's reset or step
        self.afterwards: Callable[[], None] | None = None  # is called once a hanging call has been dealt with

    def reset(self, seed: int) -> Any:
        """Reset the device, unless the gate is shut."""
        return self._through(self.copy.reset, seed)

    def step(self, action: Any) -> Any:
        """Step the device, unless the gate is shut."""
        return self._through(self.copy.step, action)

    def shut(self) -> None:
        """End the episode and make the device safe, unless another thread has already done so."""
        with signals.postponed():
            with _lock:
                if self not in _open_gates:
                    return
                _open_gates.remove(self)
                _unsettled.add(self)
            is_idle = _wait_until(self._is_idle, _LAST_STEP)
            try:
                _make_safe(self.copy)
            finally:
                if is_idle:
                    self._settle()
                else:
                    self._follow_up_later()

    def _through(self, call: Callable[[Any], Any], argument: Any) -> Any:
        try:
            with _lock:
                if self not in _open_gates:
                    raise GateShut
                self._caller = threading.current_thread()
            return call(argument)
        finally:
            self._caller = None

    def _is_idle(self) -> bool:
        caller = self._caller
        return caller is None or caller is threading.current_thread() or not caller.is_alive()

    def _follow_up_later(self) -> None:
        try:
            threading.Thread(target=self._follow_up, args=(math.inf,), daemon=True).start()
        except RuntimeError:  # from Python 3.12 on, no thread starts while the interpreter exits
            self._follow_up(_BEFORE_CLOSING)

    def _follow_up(self, seconds: float) -> None:
        _wait_until(self._is_idle, seconds)
        try:
            _make_safe(self.copy)
        finally:
            self._settle()

    def _settle(self) -> None:
        with _lock:
            _unsettled.remove(self)
        if self.afterwards is not None:
            self.afterwards()


@contextlib.contextmanager
def guarded(copies: list[Copy]) -> Iterator[list[Gate]]:
    """Give a gate to each device for one episode, and make them all safe however the block or the process ends."""
    kind = _kind(copies[0].env)
    if not _wait_until(lambda: not _is_hanging(kind), _BEFORE_AN_EPISODE):
        raise EpisodeError(
            "An earlier reset or step of the device has still not returned, so no episode is begun. The device will "
            "be made safe again when it does. Check the connection."
        )
    gates = [Gate(copy) for copy in copies]
    with signals.unwinding_on_termination(), _watch.watching(), contextlib.ExitStack() as shutting:
        for gate in gates:
            shutting.callback(gate.shut)
        with _lock:
            if not _is_ending.is_set():
                _open_gates.update(gates)
        try:
            yield gates
        except GateShut:
            raise EpisodeError("The episode was ended from outside its thread, and the device made safe.") from None


def release(copy: Copy, close: Callable[[], None]) -> None:
    """Make a device safe and `close` it.

    If a call still hangs, closing waits until that has returned and the device is safe again.
    """
    for gate in _gates_of(copy, _open_gates):  # another thread's
        gate.shut()
    try:
        _wait_until(lambda: not _gates_of(copy, _unsettled), _BEFORE_CLOSING)
        _make_safe(copy)
    finally:
        with _lock:
            hanging = _gates_of(copy, _unsettled)
            for gate in hanging:
                gate.afterwards = close
        if not hanging:
            close()


def _make_safe(copy: Copy) -> None:
    """Call the device's own method. A signal waits until it is done, and its failure stops the run."""
    assert copy.make_safe is not None
    try:
        with signals.postponed():
            copy.make_safe()
    except Exception as error:
        raise EpisodeError(f"make_safe() failed, so the device MAY NOT BE SAFE:\n{Failure.of(error).text}") from error


def _gates_of(copy: Copy, gates: set[Gate]) -> list[Gate]:
    with _lock:
        return [gate for gate in gates if gate.env is copy.env]


def _kind(env: Any) -> type:
    """Return the device's class. Another instance of it may well be the same hardware."""
    return type(getattr(env, "unwrapped", env))


def _is_hanging(kind: type) -> bool:
    with _lock:
        return any(_kind(gate.env) is kind for gate in _unsettled)


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    """Return whether the condition has come true in that time."""
    deadline = time.monotonic() + seconds
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(_POLLING)
    return holds


@atexit.register  # a daemon thread would drive its device until the process is gone
def _shut_every_gate() -> None:
    _is_ending.set()
    with _lock:
        gates = list(_open_gates)
    with contextlib.ExitStack() as each_of_them:
        each_of_them.callback(_wait_until, lambda: not _unsettled, _BEFORE_CLOSING)
        for gate in gates:
            each_of_them.callback(gate.shut)


@contextlib.contextmanager
def _with_every_gate_shut() -> Iterator[None]:
    try:
        _shut_every_gate()
    except EpisodeError:
        traceback.print_exc()  # there is no caller to tell, and the signal must still end the process
    yield
    _is_ending.clear()  # the process was only suspended


_watch = signals.SignalWatch(_with_every_gate_shut)
