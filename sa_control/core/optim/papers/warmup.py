"""A Newton method that starts with its first-order twin, then counts its own updates from one (ASP section II-D)."""

from __future__ import annotations

from dataclasses import dataclass

from sa_control.core.common.arrays import Array
from sa_control.core.optim.papers.recursion import Recursion, RecursionState
from sa_control.core.optim.search import Plan, ProbeShape, Search, SearchState, UpdateContext


@dataclass(kw_only=True)
class WarmedUpState(SearchState):
    """Both phases, and how many measurements the first may take."""

    twin: RecursionState
    newton: RecursionState
    allowance: int


class WarmedUp(Search):
    """Hands each update to the phase whose turn it is."""

    state: WarmedUpState

    def __init__(self, twin: Recursion, newton: Recursion, allowance: int) -> None:
        super().__init__(newton.problem, newton.options)
        self._twin = twin
        self.newton = newton
        self.state = WarmedUpState(newton.problem.start, twin=twin.state, newton=newton.state, allowance=allowance)
        self.takes_gradients = newton.takes_gradients
        self.form = f"{newton.form}, after a first-order warm-up of {allowance:,} measurements"

    @property
    def _active(self) -> Recursion:
        twin = self.state.twin
        warming = twin.proposal is not None or twin.measurements + self._twin.blocks.cost <= self.state.allowance
        return self._twin if warming else self.newton

    @property
    def answer(self) -> Array:
        return self.newton.answer if self.state.newton.updates else self._twin.answer

    def plan(self) -> Plan:
        return self._active.plan()

    def update(self, values: Array, context: UpdateContext) -> None:
        phase = self._active
        state = self.state
        phase.update(values, context)
        latest = phase.state
        state.x = state.newton.x = latest.x
        state.measurements = state.newton.measurements = latest.measurements
        state.gradient = latest.gradient
        state.probe_size = latest.probe_size
        state.step_length = latest.step_length
        state.updates = state.twin.updates + state.newton.updates

    def most_trials(self) -> int:
        return self.newton.most_trials()

    def hessian(self) -> Array | None:
        return self.newton.hessian()

    def gains(self) -> dict[str, float]:
        return self.newton.gains() | {"warmup": self.state.allowance}

    def expect_shared_noise(self) -> None:
        self._twin.expect_shared_noise()
        self.newton.expect_shared_noise()

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self._twin.move_to(x)
        self.newton.move_to(x)

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        self._twin.adopt_lengths(probe, step_factor)
        self.newton.adopt_lengths(probe, step_factor)

    def probing(self) -> ProbeShape | None:
        return self.newton.probing()
