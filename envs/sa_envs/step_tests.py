"""The engineer's question, which version 1 of the plants asks: a set-point step, then a load step, each from rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_envs.checks import one_each, require_non_negative, require_positive
from sa_envs.metrics import SettledStepMetrics
from sa_envs.tracking import Array, Tracking

MAX_SENSITIVITY = 1.6  # the middle of the limits on Ms that the field uses, 1.4 to 2
_CHATTER_COST = 2.0  # with a noise of 3% of the step, a third less travel is then worth about a tenth more error
_LOAD_SHARE = 0.5  # of a typical input; the two steps then cost a good loop about the same
_HEADROOM_SHARE = 0.5  # of what the actuator has left, so that it can answer the load


class StepTests(Tracking):
    """The set point steps after one sample at the earliest, so that a derivative sees the step as it would on a plant.

    The load comes halfway through the time that is left. With noise, the actuator's travel in the later half of each
    response, when the loop should be at rest, costs `chatter_cost` times the error that it would cause if it lasted.
    A response that has not settled has a `settling_time` of NaN, and `steady_error` is given at the end of each.
    """

    metrics_type = SettledStepMetrics

    def __init__(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        dt: float,
        duration: float,
        *,
        set_point_time: ArrayLike = 0.0,
        load: ArrayLike | None = None,
        load_time: float | None = None,
        chatter_cost: float = _CHATTER_COST,
        **more: Any,
    ) -> None:
        require_positive(dt=dt, duration=duration)
        require_non_negative(chatter_cost=chatter_cost)
        times = np.maximum(one_each("set_point_time", set_point_time, len(outputs), least=0), dt)
        if load_time is None:
            load_time = (times.max() + duration) / 2
        self._chooses_load, self._chatter_cost = load is None, chatter_cost
        more |= {"set_point_time": times, "load": 1.0 if load is None else load, "load_time": load_time}
        super().__init__(inputs, outputs, dt, duration, **more)
        events = {"set-point step": int(self._target_steps.max())}
        events |= {} if self._load_step is None else {"load step": self._load_step}
        for name, step in events.items():
            if step >= self._steps_in_all:
                raise ValueError(f"The {name} at {step * dt:g} is not within the duration, {duration:g}. Raise that.")
        self.metadata |= {"max_sensitivity": MAX_SENSITIVITY, "chatter_cost": chatter_cost, "events": events}
        starts = sorted({*events.values(), *self._target_steps.astype(int).tolist()})
        responses = list(zip(starts, [*starts[1:], self._steps_in_all], strict=True))
        self._last_steps = {end for _, end in responses if end in (self._load_step, self._steps_in_all)}
        self._resting = [range((start + end) // 2, end) for start, end in responses] if self._is_noisy else []

    def fit_to_inputs(self, typical: Array, steady: Array, errors: Array) -> None:
        """Choose the load and the price of chatter, so that neither depends on the plant's units.

        Each input moves its output by `errors`, a set-point step, with a change of `typical` at the loop's own speed,
        and holds it there at `steady`.
        """
        self._chatter_prices = (self._chatter_cost * self.dt * errors / typical).tolist()
        if self._chooses_load:
            steady = np.clip(steady, self.action_space.low, self.action_space.high)
            below, above = steady - self.action_space.low, self.action_space.high - steady
            size = np.minimum(_LOAD_SHARE * typical, _HEADROOM_SHARE * np.maximum(below, above))
            # The actuator answers a load by moving the other way: back towards zero, unless that way is too short.
            goes_down = np.where(np.minimum(below, above) >= size / _HEADROOM_SHARE, steady >= 0, below > above)
            self._load = np.where(goes_down, size, -size).tolist()

    def _cost_of_moves(self, moves: list[float]) -> float:
        cost = super()._cost_of_moves(moves)
        if self._resting and any(self._steps in steps for steps in self._resting):
            cost += sum(price * abs(move) for price, move in zip(self._chatter_prices, moves, strict=True))
        return cost
