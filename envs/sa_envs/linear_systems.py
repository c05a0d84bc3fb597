"""A linear plant, in whichever form the user has it, as one set of state-space matrices."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, expm

from sa_envs.checks import matrix, one_each, require_positive

Array = NDArray[np.float64]

_SETTLING_TIMES = 6  # times the slowest lag and the dead time: a loop that is any good has settled by then
LONGEST_RINGING = 10  # radians; a lightly damped pole need not die away by itself
_INTEGRATOR_DELAYS = 5  # an integrator in a loop acts like a lag of that many dead times
_SAMPLES_PER_LAG, _FEWEST_STEPS, _MOST_STEPS = 8, 200, 2_000
_ROUNDING = 1e-9


class LinearSystem(NamedTuple):
    """ẋ = Ax + Bv and y = Cx + Dv. Each channel of v is one of the inputs, late by its own dead time."""

    A: Array
    B: Array
    C: Array
    D: Array
    sources: list[int]  # each channel's input
    delays: Array  # each channel's dead time
    period: float | None = None  # if the matrices are already those of a sampled system

    @classmethod
    def from_matrices(cls, A: Any, B: Any, C: Any, D: Any, dead_time: Any) -> LinearSystem:
        """Make a system from its matrices. C is by default the identity, and D zero."""
        states = len(matrix("A", A))
        inputs = matrix("B", np.reshape(B, (-1, 1)) if np.ndim(B) == 1 else B, states)
        outputs = matrix("C", np.eye(states) if C is None else C, None, states)
        shape = len(outputs), inputs.shape[1]
        direct = np.zeros(shape) if D is None or not np.any(D) else matrix("D", D, *shape)
        delays = one_each("dead_time", dead_time, shape[1], least=0)
        return cls(matrix("A", A, states, states), inputs, outputs, direct, list(range(shape[1])), delays)

    @classmethod
    def from_transfer(cls, num: Any, den: Any, dead_time: Any) -> LinearSystem:
        """Make a system from coefficients, the highest power first.

        For several loops, num[i][j] leads from input j to output i.
        """
        numerators, denominators = _polynomials("num", num), _polynomials("den", den)
        outputs, inputs = len(numerators), len(numerators[0])
        if len(denominators) == len(denominators[0]) == 1:
            denominators = [denominators[0] * inputs] * outputs
        if {(len(each), len(row)) for each in (numerators, denominators) for row in each} != {(outputs, inputs)}:
            raise ValueError("num and den must each have one polynomial for each output and input.")
        pairs = [(i, j) for i in range(outputs) for j in range(inputs)]
        parts = [_realised(numerators[i][j], denominators[i][j]) for i, j in pairs]
        A, B, C, D = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
        summing = np.repeat(np.eye(outputs), inputs, axis=1)
        by_channel = np.tile(dead_time, outputs) if np.shape(dead_time) == (inputs,) else np.ravel(dead_time)
        delays = one_each("dead_time", by_channel, len(pairs), least=0)
        return cls(A, B, summing @ C, summing @ D, [j for _, j in pairs], delays)

    @classmethod
    def from_control(cls, system: Any, dead_time: Any, dt: float | None) -> LinearSystem:
        """Make a system from a `TransferFunction` or a `StateSpace` of python-control.

        One that is sampled without a stated period takes `dt`, or else 1.
        """
        if hasattr(system, "A"):
            found = cls.from_matrices(system.A, system.B, system.C, system.D, dead_time)
        elif hasattr(system, "num"):
            found = cls.from_transfer(system.num, system.den, dead_time)
        else:
            raise ValueError(f"system must be a python-control TransferFunction or StateSpace, not {system!r}.")
        period = getattr(system, "dt", None)
        if period is True and dt is not None:
            require_positive(dt=dt)
            period = dt
        return found._replace(period=float(period) if period else None)

    def poles(self) -> NDArray[np.complex128]:
        """Return the poles in continuous time. A sampled system's whole samples of delay have none."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return np.log(poles[np.abs(poles) > _ROUNDING]) / self.period if self.period else poles

    def transfer(self, s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return the gain from each channel to each output at each complex frequency, without the dead times."""
        points = np.exp(s * self.period) if self.period else s
        states = np.linalg.solve(points[:, None, None] * np.eye(len(self.A)) - self.A, self.B)
        return np.asarray(self.C @ states + self.D, complex)

    def timing(self) -> tuple[float, float]:
        """Return version 0's `dt`, which resolves the fastest lag, and its duration, which follows the slowest."""
        poles = self.poles()
        is_moving = np.abs(poles) > math.sqrt(_ROUNDING) * np.abs(poles).max(initial=_ROUNDING)
        moving, delay = poles[is_moving], float(self.delays.max())
        lags = (1 / np.maximum(np.abs(moving.real), np.abs(moving) / LONGEST_RINGING)).tolist()
        slowest = max(lags, default=0.0)
        if not is_moving.all():
            slowest = max(slowest, _INTEGRATOR_DELAYS * (delay + min(lags, default=0.0)))
        duration = _SETTLING_TIMES * (slowest + delay or 1.0)
        fastest = min([*(1 / np.abs(moving)), *self.delays[self.delays > 0]], default=duration)
        dt = min(duration / _FEWEST_STEPS, max(duration / _MOST_STEPS, fastest / _SAMPLES_PER_LAG))
        dt = self.period or round_period(dt)
        return dt, whole_steps(duration, dt)

    def sampled(self, dt: float) -> tuple[Array, list[tuple[int, int]]]:
        """Return the matrix of one step, and the past inputs that it takes, each as (input, steps ago).

        The matrix leads from the state and those inputs to the next state and outputs. It is exact for held inputs.
        """
        full_steps = np.floor(self.delays / dt + _ROUNDING).astype(int)
        fractions = np.maximum(self.delays / dt - full_steps, 0.0)
        if self.period:
            if not math.isclose(dt, self.period) or fractions.max() > _ROUNDING:
                raise ValueError(f"This system is sampled every {self.period:g}, so dt and dead_time must fit that.")
            if self.D[:, full_steps == 0].any():
                raise ValueError(
                    "This sampled system has a direct term, so its output would depend on the action that is computed "
                    f"from it. Add the sample that a controller takes to compute, with dead_time={self.period:g}."
                )
            update = np.hstack([self.A, self.B, np.zeros_like(self.B)])
            direct = np.hstack([np.zeros_like(self.C), np.zeros_like(self.D), self.D])
            other_steps = np.maximum(full_steps - 1, 0)  # the output is already that of the next sample
        else:
            update = self._held(dt, fractions)
            direct = np.hstack([np.zeros_like(self.C), self.D, np.zeros_like(self.D)])
            other_steps = full_steps + 1
        past = list(zip(self.sources * 2, [*full_steps.tolist(), *other_steps.tolist()], strict=True))
        return np.vstack([update, self.C @ update + direct]), past

    def _held(self, dt: float, fractions: Array) -> Array:
        """Return [Φ Γ Γ'] of x ← Φx + Γ·v[k − n] + Γ'·v[k − n − 1], for dead times of n and a fraction of steps."""
        states, channels = self.B.shape
        joint = np.block([[self.A, self.B], [np.zeros((channels, states + channels))]])
        full = expm(joint * dt)[:states]
        newer = np.column_stack(
            [expm(joint * dt * (1 - part))[:states, states + k] for k, part in enumerate(fractions)]
        )
        return np.hstack([full[:, :states], newer, full[:, states:] - newer])


def round_period(longest: float) -> float:
    """Return the longest period within that one which is 1, 2, 2.5 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(longest))
    return float(f"{decade * max(each for each in (1, 2, 2.5, 5) if each * decade <= longest * (1 + _ROUNDING)):.3g}")


def whole_steps(duration: float, dt: float) -> float:
    """Return the duration, rounded up to whole steps."""
    return float(f"{dt * math.ceil(duration / dt - _ROUNDING):.12g}")


def _polynomials(name: str, given: Any) -> list[list[Array]]:
    try:
        is_single = np.isscalar(given) or all(np.isscalar(each) for each in given)
        table = [
            [np.atleast_1d(np.array(each, dtype=float)) for each in row] for row in ([[given]] if is_single else given)
        ]
        if table[0] and all(each.ndim == 1 and each.size and np.isfinite(each).all() for row in table for each in row):
            return table
    except (TypeError, ValueError, IndexError):
        pass
    raise ValueError(f"{name} must be finite coefficients such as [30, 13, 1], or a table of such lists.")


def _realised(numerator: Array, denominator: Array) -> tuple[Array, Array, Array, Array]:
    """Return the controllable canonical form of one transfer function."""
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    if not denominator.size or len(numerator) > len(denominator):
        raise ValueError("den must not be zero, and must be of at least the degree of num.")
    order = len(denominator) - 1
    top, bottom = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0], denominator / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    return A, np.eye(order, 1), (top[1:] - top[0] * bottom[1:])[None], top[:1][None]
