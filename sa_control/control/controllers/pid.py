"""The ready PID controller: one loop for each entry of the action."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.policies.codec import Levels
from sa_control.core.policies.controllers.controller import Controller, ControllerParameterisation
from sa_control.core.policies.controllers.parameter import Parameter
from sa_control.core.policies.controllers.row_laws import Law
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import (
    ActionNoise,
    Adjustment,
    BatchedPolicy,
    Candidate,
    Fail,
    LockstepPolicy,
    Parameterisation,
    Trace,
)
from sa_control.core.policies.spaces import Spaces

FIRST_GAINS = {"kp": 1.0, "ki": 0.1, "kd": 0.1}  # a mild start, for a plant whose gain and time constant are near 1
_ONE_SIDED_ERROR = 0.9  # the mean error over the mean of its size, above which a loop counts as running away
_SAME_PERIOD = 1e-4  # the share by which two may differ, since a person rounds a period such as 1/60
_NEGLIGIBLE_MEMORY = 1e-15  # the share of a past change below which the derivative's filter has forgotten it: rounding
TUNABLE_SETTINGS = "derivative_filter", "set_point_weight"  # which follow the gains in θ, if they are tuned


class Loop(NamedTuple):
    """One loop's settings. The indices count the entries of the flattened observation."""

    error_index: int
    error_sign: float
    dt: float
    derivative_filter: float
    output_low: float | None
    output_high: float | None
    set_point_index: int | None = None
    measurement_index: int | None = None  # with it, the error is the set point less the measurement
    set_point_weight: float = 1.0
    derivative_on: str = "error"
    bias: float = 0.0  # the output at no error and no integral
    integral_low: float | None = None  # of the integral term, in the output's units
    integral_high: float | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """Return the limits of the output, which are infinite where there is none."""
        return _range(self.output_low, self.output_high)

    @property
    def integral_limits(self) -> tuple[float, float]:
        """Return the limits of the integral term, which are infinite where there is none."""
        return _range(self.integral_low, self.integral_high)

    @property
    def smoothing(self) -> float:
        """Return the weight of the newest difference in the filtered rate."""
        return self.dt / (self.derivative_filter + self.dt)

    def terms(self, delay: Any) -> Any:
        """Return the transfer functions that kp, ki and kd multiply, in a column each, at some values of 1/z."""
        rate = self.smoothing * (1 - delay) / self.dt / (1 - (1 - self.smoothing) * delay)
        return np.stack([np.ones_like(delay), self.dt / (1 - delay), rate], axis=1)

    def error(self, entries: Any) -> Any:
        """Return the error, from the entries of an observation or from a row for each entry."""
        if self.measurement_index is None:
            return self.error_sign * entries[self.error_index]
        return self.error_sign * (entries[self.set_point_index] - entries[self.measurement_index])


def _range(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


def pid(kp: Any, ki: Any, kd: Any, loop: Loop, lesser: Any = min, greater: Any = max) -> Law:
    """Return the law u = bias + kp·(e − (1 − b)·r) + ki·∫e + kd·ė, for the error e and set point r, with ė filtered.

    With numpy's minimum and maximum, the gains and entries may be arrays: one element for each episode of a batch.
    """
    low, high = loop.limits
    smoothing = loop.smoothing
    dt = loop.dt
    unweighted = 1 - loop.set_point_weight
    on_measurement = loop.derivative_on == "measurement"
    least_integral, most_integral = loop.integral_limits
    bias = loop.bias
    limits_integral = loop.integral_low is not None or loop.integral_high is not None
    integral = 0.0
    rate = 0.0
    previous = None

    def law(entries: Any, follows_a_gap: bool = False) -> Any:
        nonlocal integral, rate, previous
        error = loop.error(entries)
        set_point = 0.0 if loop.set_point_index is None else loop.error_sign * entries[loop.set_point_index]
        differentiated = error - set_point if on_measurement else error
        if previous is not None and not follows_a_gap:
            rate = rate + smoothing * ((differentiated - previous) / dt - rate)
        previous = differentiated
        direct = kp * (error - unweighted * set_point) + kd * rate + bias
        # Anti-windup: the integral may grow only until the output reaches its limit.
        lowest = lesser(integral, low - direct)
        highest = greater(integral, high - direct)
        integral = lesser(greater(integral + ki * error * dt, lowest), highest)
        if limits_integral:
            integral = lesser(greater(integral, least_integral), most_integral)
        return lesser(greater(direct + integral, low), high)

    return law


def _skipping_bad_readings(gains: tuple[float, float, float], loop: Loop) -> Law:
    """Return a loop's law, which skips a reading that is not finite and holds its output meanwhile."""
    law = pid(*gains, loop)
    uses_set_point = loop.set_point_weight != 1 or loop.derivative_on != "error"
    output = min(max(loop.bias, loop.limits[0]), loop.limits[1])
    has_skipped = False

    def holding_law(entries: Any) -> float:
        nonlocal output, has_skipped
        is_finite = math.isfinite(loop.error(entries) + (entries[loop.set_point_index] if uses_set_point else 0.0))
        if is_finite:
            output = law(entries, follows_a_gap=has_skipped)
        has_skipped = not is_finite
        return output

    return holding_law


def _entries(observation: Any, flat: Flat) -> list[float]:
    """Return an observation as plain numbers. An array needs no packing, which is slower."""
    return (observation.ravel() if type(observation) is np.ndarray else flat.pack(observation)).tolist()


def _with_settings(loops: Sequence[Loop], values: Mapping[str, Any]) -> list[Loop]:
    """Return the loops with the values of their tuned settings."""
    tuned = {key: np.ravel(values[key]).astype(float).tolist() for key in TUNABLE_SETTINGS if key in values}
    return [loop._replace(**{key: own[number] for key, own in tuned.items()}) for number, loop in enumerate(loops)]


def _held(law: Law, steps: int) -> Law:
    """Return a law that runs only once in so many steps, and holds its output in between."""
    counter = itertools.count()
    output = None

    def held_law(entries: Any) -> Any:
        nonlocal output
        if next(counter) % steps == 0:
            output = law(entries)
        return output

    return law if steps == 1 else held_law


def _all_loops(loops: Sequence[Loop], flat: Flat, hold: int, /, **values: Any) -> Law:
    gains = (np.ravel(values[name]).tolist() for name in FIRST_GAINS)
    laws = [_held(pid(*own), hold) for own in zip(*gains, _with_settings(loops, values), strict=True)]

    def law(observation: Any) -> list[float]:
        entries = _entries(observation, flat)
        return [each(entries) for each in laws]

    return law


class _LockstepPid(LockstepPolicy):
    """Acts on plain arrays in one episode. Lists make it twice as quick as the general way, with the same numbers."""

    def __init__(self, laws: list[Law], low: list[float], high: list[float], dtype: Any) -> None:
        self._laws = laws
        self._low = low
        self._high = high
        self._dtype = dtype

    def see(self, index: int, observation: Any) -> None:
        self._entries = np.asarray(observation).ravel().tolist()
        if not all(map(math.isfinite, self._entries)):
            raise FloatingPointError(f"An observation is not finite: {observation}.")

    def act(self, masks: Mask | None) -> Sequence[Any]:
        outputs = [law(self._entries) for law in self._laws]
        if any(map(math.isnan, outputs)):
            raise FloatingPointError("The controller's action is NaN.")
        return (np.array(list(map(min, map(max, outputs, self._low), self._high)), self._dtype),)


class Pid(ControllerParameterisation):
    """This is the ready PID controller. With several loops, each gain is a vector."""

    name = "pid"
    is_users_code = False

    def __init__(
        self,
        spaces: Spaces,
        loops: Sequence[Loop],
        gains: Mapping[str, Parameter],
        signs_are_given: bool,
        hold: int = 1,
    ) -> None:
        """`gains` holds kp, ki and kd, and then any settings that are tuned."""
        self.loops = _with_settings(loops, {key: each.value for key, each in gains.items()})  # as they start
        self.most_trials = 0 if signs_are_given else len(loops)
        self.period = self.loops[0].dt
        self.hold = hold
        self._tunes_settings = len(gains) > len(FIRST_GAINS)
        super().__init__(Controller(partial(_all_loops, self.loops, Flat(spaces.observation), hold), **gains), spaces)

    def _like_this(self, **changes: Any) -> Pid:
        own = {"loops": self.loops, "gains": self.controller.parameters, "signs_are_given": not self.most_trials}
        other = Pid(self.spaces, **{**own, "hold": self.hold, **changes})
        other.gain_settings = self.gain_settings
        return other

    def stepped_every(self, dt: float) -> Parameterisation | None:
        hold = round(self.loops[0].dt / dt)
        fits = all(math.isclose(loop.dt, hold * dt, rel_tol=_SAME_PERIOD) for loop in self.loops)
        return self._like_this(hold=hold) if fits else None

    def with_fixed_settings(self) -> Pid:
        """Return the PID whose θ is the first part of this one's: the gains alone."""
        return self._like_this(gains={name: self.controller.parameters[name] for name in FIRST_GAINS})

    def fit_to_plant(self, trace: Trace, play: Callable[[Parameterisation, bool], Trace | None]) -> Adjustment | None:
        """Try each loop that runs away with the other sign."""
        signs = first_signs = np.array([loop.error_sign for loop in self.loops])
        for number in range(self.most_trials):
            if self.runs_away(number, *trace):
                errors = self.loops[number].error(trace.observations.T)
                other_signs = np.where(np.arange(len(signs)) == number, -signs, signs)
                other = play(self.adjusted(other_signs), False)
                if other and np.abs(self.loops[number].error(other.observations.T)).mean() < np.abs(errors).mean():
                    signs = other_signs
                    trace = other
        if (signs == first_signs).all():
            return None
        return sign_adjustment(signs)

    def runs_away(self, number: int, observations: Array, actions: Array) -> bool:
        """Return whether a loop's error only grows in an episode, or stays while its drive is off."""
        errors = self.loops[number].error(observations.T)
        early = errors[: len(errors) // 4 + 1]
        late = errors[len(errors) // 2 :]
        is_one_sided = abs(late.mean()) > _ONE_SIDED_ERROR * np.abs(late).mean()
        is_idle = not actions[len(actions) // 2 :, number].any()  # as a one-sided drive then is
        return bool(is_one_sided and (is_idle or abs(late.mean()) > np.abs(early).mean()))

    def adjusted(self, values: Array) -> Parameterisation:
        loops = [loop._replace(error_sign=sign) for loop, sign in zip(self.loops, values.tolist(), strict=True)]
        return self._like_this(loops=loops, signs_are_given=True)

    def has_positive_gains(self) -> bool:
        """Return whether its gains start at zero or above and may rise, so that `error_sign` holds the whole sign."""
        start = self.theta(np.zeros(self.size))
        return bool(np.min(self.gains_by_loop(start)) >= 0 and (self.theta(self.bounds()[1]) > 0).all())

    def action_limits(self) -> tuple[Array, Array]:
        low, high = super().action_limits()
        own = np.array([loop.limits for loop in self.loops])
        return np.maximum(low, own[:, 0]), np.minimum(high, own[:, 1])

    def answers_to(self, thetas: Array, observations: Array, changes: Array) -> Array:
        """Without its limits the law is linear, so its answer is a sum of three terms, each times its gain."""
        gains = [self.gains_by_loop(theta) for theta in thetas]
        if not self._tunes_settings:
            return np.einsum("nlg,lgtc->ntlc", gains, [_terms_of_answer(loop, changes) for loop in self.loops])
        terms = [[_terms_of_answer(loop, changes) for loop in self.loops_at(theta)] for theta in thetas]
        return np.einsum("nlg,nlgtc->ntlc", gains, terms)

    def loops_at(self, theta: Array) -> list[Loop]:
        """Return the loops, with any tuned settings as θ has them."""
        return _with_settings(self.loops, self.parameters(theta)) if self._tunes_settings else self.loops

    def _gains_and_loops(self, theta: Array) -> Iterator[tuple[tuple[float, float, float], Loop]]:
        return zip(self.gains_by_loop(theta), self.loops_at(theta), strict=True)

    def scaled(self, theta: Array, factor: float) -> Array:
        """Return θ with each gain multiplied by a factor."""
        values = self.parameters(theta)
        return self.theta_of(values | {name: factor * np.array(values[name]) for name in FIRST_GAINS})

    def gains_by_loop(self, theta: Array) -> list[tuple[float, float, float]]:
        """Return kp, ki and kd of each loop."""
        if len(theta) == len(FIRST_GAINS) * len(self.loops) and not self._tunes_settings:  # quicker, for a model
            return list(zip(*theta.reshape(len(FIRST_GAINS), -1).tolist(), strict=True))
        values = self.parameters(theta)
        return list(zip(*(np.ravel(values[name]).astype(float).tolist() for name in FIRST_GAINS), strict=True))

    def player(self, theta: Array, normaliser: Normaliser | None) -> Law:
        """A loop whose reading is not finite holds its output, as it does in the exports."""
        laws = [_held(_skipping_bad_readings(*each), self.hold) for each in self._gains_and_loops(theta)]
        flat = Flat(self.spaces.observation)

        def act(observation: Any) -> Any:
            entries = _entries(observation, flat)
            return self.decoder.conform([law(entries) for law in laws])

        return act

    def lockstep_policy(
        self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None
    ) -> LockstepPolicy:
        (theta,) = thetas
        levels = Levels(self.spaces.action)
        if levels.is_integer or "parts" in self.spaces.observation or len(levels.shape) != 1:
            return super().lockstep_policy(thetas, normaliser, noise)
        laws = [_held(pid(*gains, loop), self.hold) for gains, loop in self._gains_and_loops(theta)]
        return _LockstepPid(laws, levels.low.tolist(), levels.high.tolist(), levels.dtype)

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        distinct, rows = np.unique(thetas, axis=0, return_inverse=True)
        gains = np.array([self.gains_by_loop(theta) for theta in distinct])[rows]
        loops = self.loops
        if self._tunes_settings:
            each = [self.loops_at(theta) for theta in distinct]
            tuned = {key: np.array([[getattr(loop, key) for loop in own] for own in each]) for key in TUNABLE_SETTINGS}
            loops = [loop._replace(**{key: tuned[key][rows, at] for key in tuned}) for at, loop in enumerate(loops)]
        by_loop = zip(gains.transpose(1, 2, 0).copy(), loops, strict=True)
        laws = [_held(pid(kp, ki, kd, loop, np.minimum, np.maximum), self.hold) for (kp, ki, kd), loop in by_loop]
        return lambda observations, _: self.decoder.flat(np.array([law(observations.T) for law in laws]).T)

    def other_forms(self, theta: Array) -> dict[str, Any]:
        """Return the standard form that PLCs take, with the derivative's filter Tf. The times are in dt's units."""
        loops = self.loops_at(theta)
        kp, ki, kd = np.array(self.gains_by_loop(theta)).T
        with np.errstate(divide="ignore", invalid="ignore"):
            standard = {"Kc": kp, "Ti": kp / ki, "Td": kd / kp}
        standard["Tf"], standard["period"] = np.array([(loop.derivative_filter, loop.dt) for loop in loops]).T
        forms = {name: values if len(values) > 1 else float(values[0]) for name, values in standard.items()}
        return forms | {"form": "; ".join(dict.fromkeys(map(_standard_form, loops)))}

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        columns = dict(zip(Loop._fields, zip(*self.loops_at(candidate.theta), strict=True), strict=True))
        settings = {key: list(values) if len(values) > 1 else values[0] for key, values in columns.items()}
        settings |= {"hold": self.hold} if self.hold > 1 else {}
        return {"parameters": self.parameters(candidate.theta), "settings": settings}


def _terms_of_answer(loop: Loop, changes: Array) -> list[Array]:
    """Return what kp, ki and kd multiply, for some changes of the observations at the loop's own samples."""
    steps = len(changes)
    errors = loop.error(changes.swapaxes(0, 1))
    fading = (1 - loop.smoothing) ** np.arange(steps)
    kernel = np.convolve(loop.smoothing * fading[fading > _NEGLIGIBLE_MEMORY], [1, -1]) / loop.dt
    rates = np.column_stack([np.convolve(each, kernel)[:steps] for each in errors.T])
    return [errors, loop.dt * np.cumsum(errors, axis=0), rates]


def _standard_form(loop: Loop) -> str:
    """Return the law as a formula in the error e and the set point r."""
    proportional = "e" if loop.set_point_weight == 1 else f"e − {1 - loop.set_point_weight:.5g}·r"
    differentiated = "e" if loop.derivative_on == "error" else "(e − r)"
    bias = f"{loop.bias:g} " if loop.bias else ""
    plus = "+ " if loop.bias else ""
    sign = "−" if loop.error_sign < 0 else plus
    return f"u = {bias}{sign}Kc·({proportional} + e/(Ti·s) + {differentiated}·Td·s/(Tf·s + 1))"


def sign_adjustment(signs: Array) -> Adjustment:
    """Return the adjustment that gives the loops these signs."""
    shown = signs.astype(int).tolist() if len(signs) > 1 else int(signs[0])
    return Adjustment(signs, f"The plant is reverse-acting, so error_sign is {shown}." if (signs < 0).any() else "")
