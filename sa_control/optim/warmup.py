"""A Newton method that starts with its first-order twin, then counts its own updates from one."""

from __future__ import annotations

from sa_control.common.arrays import Array
from sa_control.optim.approximation import Approximation
from sa_control.optim.search import Plan, Search


class WarmedUp(Search):
    saved = (*Search.saved, "twin", "newton", "allowance")

    def __init__(self, twin: Approximation, newton: Approximation, allowance: int) -> None:
        super().__init__(newton.problem, newton.options)
        self.twin, self.newton, self.allowance = twin, newton, allowance
        self.takes_gradients = newton.takes_gradients
        self.form = f"{newton.form}, after a first-order warm-up of {allowance:,} measurements"

    @property
    def active(self) -> Approximation:
        warming = self.twin.proposal is not None or self.twin.measurements + self.twin.cost <= self.allowance
        return self.twin if warming else self.newton

    @property
    def answer(self) -> Array:
        return self.newton.answer

    def plan(self) -> Plan:
        return self.active.plan()

    def update(self, values: Array) -> None:
        active = self.active
        active.update(values)
        self.x, self.measurements = self.newton.x, self.newton.measurements = active.x, active.measurements
        self.gradient, self.probe_size, self.moved = active.gradient, active.probe_size, active.moved
        self.updates = self.twin.updates + self.newton.updates

    def hessian(self) -> Array | None:
        return self.newton.hessian()

    def expect_shared_noise(self) -> None:
        self.twin.expect_shared_noise()
        self.newton.expect_shared_noise()
