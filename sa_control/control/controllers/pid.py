"""The ready PID controller: one loop for each entry of the action."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.fields import Parser, choice, finite, integer, non_negative, parsed, positive, real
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
_NEGLIGIBLE_MEMORY = 1e-15  # the share of a past change below which the derivative's filter has forgotten it: rounding
_INDICES = ("error_index", "set_point_index", "measurement_index")
_NUMBERS: dict[str, Parser] = {
    "error_sign": real("1 or -1", lambda value: abs(value) == 1),
    "dt": positive,
    "derivative_filter": non_negative,
    "output_low": finite,
    "output_high": finite,
    "bias": finite,
    "integral_low": finite,
    "integral_high": finite,
    "set_point_weight": non_negative,
    "derivative_on": choice("error", "measurement"),
}
SETTINGS = (*_INDICES, *_NUMBERS)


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


def _holding(gains: tuple[float, float, float], loop: Loop) -> Law:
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


def _all_loops(loops: Sequence[Loop], flat: Flat, kp: Any, ki: Any, kd: Any) -> Law:
    gains = (np.ravel(gain).tolist() for gain in (kp, ki, kd))
    laws = [pid(*own) for own in zip(*gains, loops, strict=True)]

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
        self, spaces: Spaces, loops: Sequence[Loop], gains: Mapping[str, Parameter], signs_are_given: bool
    ) -> None:
        self.loops = list(loops)
        self.most_trials = 0 if signs_are_given else len(loops)
        self.period = self.loops[0].dt
        super().__init__(Controller(partial(_all_loops, self.loops, Flat(spaces.observation)), **gains), spaces)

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
        adjusted = Pid(self.spaces, loops, self.controller.parameters, signs_are_given=True)
        adjusted.gain_settings = self.gain_settings
        return adjusted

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
        terms = []
        steps = len(changes)
        for loop in self.loops:
            errors = loop.error(changes.swapaxes(0, 1))
            fading = (1 - loop.smoothing) ** np.arange(steps)
            kernel = np.convolve(loop.smoothing * fading[fading > _NEGLIGIBLE_MEMORY], [1, -1]) / loop.dt
            rates = np.column_stack([np.convolve(each, kernel)[:steps] for each in errors.T])
            terms.append([errors, loop.dt * np.cumsum(errors, axis=0), rates])
        return np.einsum("nlg,lgtc->ntlc", [self.gains_by_loop(theta) for theta in thetas], terms)

    def gains_by_loop(self, theta: Array) -> list[tuple[float, float, float]]:
        """Return kp, ki and kd of each loop."""
        if len(theta) == len(FIRST_GAINS) * len(self.loops):  # none is fixed; a model asks this for every probe
            return list(zip(*theta.reshape(len(FIRST_GAINS), -1).tolist(), strict=True))
        values = self.parameters(theta)
        return list(zip(*(np.ravel(values[name]).astype(float).tolist() for name in FIRST_GAINS), strict=True))

    def player(self, theta: Array, normaliser: Normaliser | None) -> Law:
        """A loop whose reading is not finite holds its output, as it does in the exports."""
        laws = [_holding(gains, loop) for gains, loop in zip(self.gains_by_loop(theta), self.loops, strict=True)]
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
        laws = [pid(*gains, loop) for gains, loop in zip(self.gains_by_loop(theta), self.loops, strict=True)]
        return _LockstepPid(laws, levels.low.tolist(), levels.high.tolist(), levels.dtype)

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        distinct, rows = np.unique(thetas, axis=0, return_inverse=True)
        gains = np.array([self.gains_by_loop(theta) for theta in distinct])[rows]
        by_loop = zip(gains.transpose(1, 2, 0).copy(), self.loops, strict=True)
        laws = [pid(kp, ki, kd, loop, np.minimum, np.maximum) for (kp, ki, kd), loop in by_loop]
        return lambda observations, _: self.decoder.flat(np.array([law(observations.T) for law in laws]).T)

    def other_forms(self, theta: Array) -> dict[str, Any]:
        """Return the standard form that PLCs take, with the derivative's filter Tf. The times are in dt's units."""
        kp, ki, kd = np.array(self.gains_by_loop(theta)).T
        with np.errstate(divide="ignore", invalid="ignore"):
            standard = {"Kc": kp, "Ti": kp / ki, "Td": kd / kp}
        standard["Tf"], standard["period"] = np.array([(loop.derivative_filter, loop.dt) for loop in self.loops]).T
        forms = {name: values if len(values) > 1 else float(values[0]) for name, values in standard.items()}
        return forms | {"form": "; ".join(dict.fromkeys(map(_standard_form, self.loops)))}

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        columns = dict(zip(Loop._fields, zip(*self.loops, strict=True), strict=True))
        settings = {key: list(values) if len(values) > 1 else values[0] for key, values in columns.items()}
        return {"parameters": self.parameters(candidate.theta), "settings": settings}


def _standard_form(loop: Loop) -> str:
    """Return the law as a formula in the error e and the set point r."""
    proportional = "e" if loop.set_point_weight == 1 else f"e − {1 - loop.set_point_weight:g}·r"
    differentiated = "e" if loop.derivative_on == "error" else "(e − r)"
    bias = f"{loop.bias:g} " if loop.bias else ""
    plus = "+ " if loop.bias else ""
    sign = "−" if loop.error_sign < 0 else plus
    return f"u = {bias}{sign}Kc·({proportional} + e/(Ti·s) + {differentiated}·Td·s/(Tf·s + 1))"


def sign_adjustment(signs: Array) -> Adjustment:
    """Return the adjustment that gives the loops these signs."""
    shown = signs.astype(int).tolist() if len(signs) > 1 else int(signs[0])
    return Adjustment(signs, f"The plant is reverse-acting, so error_sign is {shown}." if (signs < 0).any() else "")


def loops_for(spaces: Spaces, given: Mapping[str, Any], env: Any) -> list[Loop]:
    """Set up the loops from the user's settings, each one value or one for each loop, and what `env` says of itself."""
    low, high = Flat(spaces.action).limits()
    names = Flat(spaces.observation).names("observation", getattr(env, "metadata", {}).get("observation_names", []))
    if not len(low):
        raise UsageError("pid needs an action with at least one entry.")
    for key, value in given.items():
        if key in SETTINGS and np.ndim(value) and len(value) != len(low):
            raise UsageError(f"{key} has {len(value)} values, but there is one loop for each of {len(low)} actions.")
    loops = []
    for number in range(len(low)):
        own = {key: value[number] if np.ndim(value) else value for key, value in given.items() if key in SETTINGS}
        settings: dict[str, Any] = {"error_index": number, "error_sign": 1.0, "dt": 1.0}
        for key, limit in (("output_low", low[number]), ("output_high", high[number])):
            settings[key] = float(limit) if np.isfinite(limit) else None
        for key, value in own.items():
            if value is not None:
                settings[key] = _index(key, value, names) if key in _INDICES else parsed(key, value, _NUMBERS[key])
        settings.setdefault("derivative_filter", settings["dt"])
        set_point = "set point" if len(low) == 1 else f"set point {number}"
        loops.append(_checked(Loop(**settings), names, names.index(set_point) if set_point in names else None))
    return loops


def _index(key: str, value: Any, names: list[str]) -> int:
    if not isinstance(value, str) or value.strip().isdigit():
        return parsed(key, value, integer(0))
    if value not in names:
        raise unknown(f"entry of the observation, in {key}:", value, names)
    return names.index(value)


def _checked(loop: Loop, names: list[str], usual_set_point: int | None) -> Loop:
    uses_set_point = loop.set_point_weight != 1 or loop.derivative_on != "error" or loop.measurement_index is not None
    if uses_set_point and loop.set_point_index is None:
        if usual_set_point is None:
            raise UsageError(
                "set_point_weight, derivative_on and measurement_index need the set point. Give set_point_index."
            )
        loop = loop._replace(set_point_index=usual_set_point)
    for key in _INDICES:
        if (index := getattr(loop, key)) is not None and index >= len(names):
            raise UsageError(f"{key} is {index}, but an observation has only {len(names)} entries.")
    if loop.limits[0] >= loop.limits[1]:
        raise UsageError("output_low must be below output_high.")
    if loop.integral_limits[0] >= loop.integral_limits[1]:
        raise UsageError("integral_low must be below integral_high.")
    return loop
