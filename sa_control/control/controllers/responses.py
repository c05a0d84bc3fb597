"""What an engineer reads off a PID's episode: how it follows a step, bears a load, and works its actuator."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sa_control.control.controllers.pid import Loop, Pid
from sa_control.core.common.arrays import Array, white_noise
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.description import EnvDescription
from sa_control.models.identification import without_jumps

_SETTLING_BAND = 0.02  # of the step, as in python-control and MATLAB
_STAYS = 0.1  # of a response's time, that it must have spent within the band; less may be a swing through it
_CLEAR = 4.0  # standard deviations, that noise does not reach in an episode
_MOST_SMOOTHING = 0.5  # of the time to half the step; a longer mean would flatten the overshoot
_CALM_SHARE = 0.2  # the last part of the episode, in which the actuator's moves are taken for noise
# What is alarming
_HIGH_OVERSHOOT = 0.2  # of the step, which few processes allow
_HIGH_PEAK = 10.0  # times the actuator's lasting move
_HIGH_NOISE = 0.05  # of the actuator's range, or with none of its lasting move; more wears a valve


@dataclass(frozen=True)
class Response:
    """One loop's episode in one variant. A figure is None if the episode does not show it.

    Attributes:
        variant, action: which loop it is.
        overshoot: beyond a step of the set point, as a share of the step.
        settling_time: from such a step until the error stays within 2% of it, or within the noise. Infinite if it
            does not come to that.
        load_peak: the largest error that a load causes.
        actuator_peak: the action that is furthest from the PID's bias.
        actuator_steady: the action that holds the set point.
        actuator_noise: the action's standard deviation about its trend, at the episode's end.
        noise_gain: how far the action jumps for each unit of a jump in the reading.
        advice: for each figure that is alarming, the setting or the spec that cures it.
    """

    variant: str
    action: str
    overshoot: float | None
    settling_time: float | None
    load_peak: float | None
    actuator_peak: float
    actuator_steady: float
    actuator_noise: float
    noise_gain: float
    advice: tuple[str, ...] = ()


def responses_of(
    pid: Parameterisation, theta: Array, episodes: Sequence[Episode], description: EnvDescription
) -> list[Response]:
    """Return each loop's response, from a traced episode in each variant. Only a PID has any."""
    if not isinstance(pid, Pid):
        return []
    metadata = description.metadata
    actions = Flat(pid.spaces.action).names("action", metadata.get("action_names", []))
    events = metadata.get("events")
    load_step = events.get("load step") if isinstance(events, Mapping) else None
    step_time = description.dt or pid.loops[0].dt
    found = []
    for variant, episode in zip(description.variant_names, episodes, strict=True):
        trace = episode.trace
        if trace is None or len(trace.actions) < 2 / _CALM_SHARE:
            continue
        for number, (loop, (kp, ki, kd)) in enumerate(zip(pid.loops_at(theta), pid.gains_by_loop(theta), strict=True)):
            errors = _Errors(loop.error(trace.observations.T), load_step)
            drive = trace.actions[:, number]
            calm = drive[-round(_CALM_SHARE * len(drive)) :]
            trend = np.polynomial.Polynomial.fit(np.arange(len(calm)), calm, min(3, len(calm) - 1))
            response = Response(
                variant,
                actions[number],
                errors.overshoot,
                errors.settling_steps and errors.settling_steps * step_time,
                errors.load_peak,
                actuator_peak=float(drive[np.abs(drive - loop.bias).argmax()]),
                actuator_steady=float(drive[errors.at_rest].mean()),
                actuator_noise=float(np.std(calm - trend(np.arange(len(calm))))) if errors.noise else 0.0,
                noise_gain=abs(kp + ki * loop.dt + kd * loop.smoothing / loop.dt),
            )
            has_specs = "events" in metadata  # as the included plants, which report overshoot and peak_effort
            lasting = max(abs(response.actuator_steady - loop.bias), abs(float(calm.mean()) - loop.bias))
            found.append(replace(response, advice=_advice(response, loop, lasting, kd != 0, has_specs)))
    return found


class _Errors:
    """A loop's error, cut into its responses. A step of the set point shows as a jump, or as an error at the reset."""

    def __init__(self, errors: Array, load_step: int | None) -> None:
        noise = float(white_noise(errors))
        turns = np.diff(np.sign(np.diff(errors, 2))) != 0
        self.noise = noise if turns.mean() > 0.5 and noise > 1e-9 * np.abs(errors).max() else 0.0
        self.overshoot: float | None = None
        self.settling_steps: float | None = None
        self.load_peak: float | None = None
        self.at_rest = slice(len(errors) - 1 - len(errors) // 10, None)
        # A rest is put before the reset, so that a jump in the first steps has quiet neighbours on both sides.
        padded = np.concatenate([np.full(2, errors[0]), errors])
        jumps = np.diff(padded - without_jumps(padded[:, None])[:, 0])[1:]
        jumps[0] = errors[0]
        least = max(2 * _CLEAR * self.noise, _SETTLING_BAND * np.abs(errors).max())
        steps = [each for each in np.flatnonzero(np.abs(jumps) > least).tolist() if each < (load_step or math.inf)]
        loaded = [] if load_step is None or load_step >= len(errors) - 1 else [load_step + 1]
        for first, end in itertools.pairwise([*steps, *loaded, len(errors)]):
            if first in loaded:
                self._take_load(self._smoothed(errors[first:], len(errors) // 100)[0])
            elif end - first > 1 / _STAYS:
                self._take_step(errors[first:end], float(jumps[first]), first, may_hold_load=not loaded)

    def _smoothed(self, errors: Array, most_steps: float) -> tuple[Array, float]:
        """Return running means, over enough steps to show the settling band if so many are allowed, and their noise."""
        wanted = (_CLEAR * self.noise / (_SETTLING_BAND * np.abs(errors).max() or 1.0)) ** 2
        width = max(1, int(min(wanted, most_steps)))
        padded = np.pad(errors, (width // 2, (width - 1) // 2), "reflect")
        return np.convolve(padded, np.full(width, 1 / width), "valid"), self.noise / math.sqrt(width)

    def _take_load(self, errors: Array) -> None:
        self.load_peak = max(self.load_peak or 0.0, float(np.abs(errors).max()))

    def _take_step(self, errors: Array, size: float, first: int, may_hold_load: bool) -> None:
        errors, noise = self._smoothed(errors, _MOST_SMOOTHING * int(np.argmax(errors / size < 0.5)))
        outside = np.flatnonzero(np.abs(errors) >= max(_SETTLING_BAND * abs(size), _CLEAR * noise))
        rests = np.diff(outside, append=len(errors)) - 1
        is_rest = rests >= _STAYS * len(errors)
        end, settling = len(errors), math.inf
        if not outside.size:
            return
        if may_hold_load and is_rest.any():  # whatever ends the first rest is a load
            settling = outside[is_rest.argmax()] + 1
            end = settling + rests[is_rest.argmax()]
        elif is_rest[-1]:
            settling = outside[-1] + 1
        if end < len(errors):
            self._take_load(errors[end:])
        # The highest of many noisy values lies about a standard deviation too high.
        self.overshoot = max(self.overshoot or 0.0, float((-errors[:end] / size).max() - noise / abs(size)))
        self.settling_steps = max(self.settling_steps or 0.0, float(settling))
        self.at_rest = slice(first + end - 2 - end // 10, first + end - 1)


def _advice(response: Response, loop: Loop, lasting: float, has_derivative: bool, has_specs: bool) -> tuple[str, ...]:
    """`lasting` is the actuator's move that holds the set point, or that bears the load if that is larger."""
    found = []
    if (response.overshoot or 0.0) > _HIGH_OVERSHOOT:
        spec = ' the spec "overshoot <= 0.05" and' if has_specs else ""
        weight = "{}, which frees it," if has_specs else "0.5"
        found.append(f"For less overshoot, tune with{spec} set_point_weight = {weight} in policy_kwargs.")
    if response.settling_time == math.inf:
        found.append("The response has not settled. If it creeps, raise ki; if it rings, lower the gains.")
    move = abs(response.actuator_peak - loop.bias)
    is_unlimited = loop.limits[0] < response.actuator_peak < loop.limits[1]
    if is_unlimited and move > _HIGH_PEAK * lasting:
        kick = 'derivative_on = "measurement", and ' if has_derivative and loop.derivative_on == "error" else ""
        found.append(f"For a lower peak, tune with {kick}the actuator's limits as output_low and output_high.")
    span = loop.limits[1] - loop.limits[0]
    if response.actuator_noise > _HIGH_NOISE * (span if span < math.inf else lasting):
        cure = "derivative_filter = {}, which frees it" if has_derivative else "a high on kp"
        found.append(f"For a calmer actuator, charge more for its moves, and tune with {cure}.")
    return tuple(found)
