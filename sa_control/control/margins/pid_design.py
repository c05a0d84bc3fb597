"""A PID's gains from the plant's measured response: the least integrated error under a limit on Ms.

The error is that of a set-point step and of a load step at the input (Grimholt and Skogestad, J. Process Control 70,
2018). Everything is in steps and in the plant's own gain, so the result does not depend on its units.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_control.control.controllers.pid import FIRST_GAINS, Pid
from sa_control.control.margins.contour import Contour
from sa_control.control.margins.margins import spectrum
from sa_control.control.margins.prediction import UNSTABLE_PEAK, PlantResponse
from sa_control.core.common.arrays import Array, usual_sizes, white_noise

CROSSOVER_LAG = 0.75 * math.pi  # the plant's phase lag at about the crossover of a good PID
FASTEST_CROSSOVER = 0.25  # radians for each step; a robust loop is no faster, however quick its plant
_RADIANS_SEEN = 100.0  # at the crossover; the rest of a longer response adds nothing
_LOAD_SIZE = 0.5  # of the input that makes a set-point step at the crossover; the two steps then cost about the same
# First guesses: kp·|G|, and ki and kd over kp, with time in radians at the crossover.
_GUESSES = list(itertools.product((0.03, 0.1, 0.25, 0.5, 1.0, 2.0), (0.03, 0.3, 1.0), (0.1, 0.5, 1.5)))
_USUAL_DERIVATIVE = 0.5  # likewise
_SEARCH_RANGE = 10.0  # around the best guess, in powers of e; it only keeps the numbers finite
_NEAR_GIVEN_GAINS = 12.0  # times gains that already work, that the design stays within; a guess may be ten times off
_WORKING_PEAK = 10.0  # the largest Ms of gains that count as working
_KEPT_BITS = 34  # of a step response; the rest is rounding, which differs between processors
_BANDS = 24  # of frequencies, each with its own limit, since S may have several peaks
_PRICE_OF_EXCESS = 20.0  # of breaking the limit by a share, in shares of the error; high enough that it never pays
_MOST_SLSQP_ITERATIONS = 40  # which bounds the time of a design; the search goes on from there anyway
_MOST_POLISHING = 150  # evaluations of Nelder–Mead for each gain, if SLSQP has not met the limit


def error_response(pid: Pid, plant: PlantResponse) -> Array:
    """Return G: how much each loop's error falls after a pulse on each action. The response must be from open loop."""
    return -np.stack([loop.error(plant.observations.swapaxes(0, 1)) for loop in pid.loops], axis=1)


def directions(pid: Pid, plants: Sequence[PlantResponse]) -> Array:
    """Return 1 for each loop whose action lowers its error in the end, −1 if it raises it, and 0 if that is unclear."""
    steps = [np.cumsum(error_response(pid, plant), axis=0) for plant in plants]
    signs = np.sign([np.diag(step[len(step) // 2 :].mean(axis=0)) for step in steps])
    return np.where((signs == signs[0]).all(axis=0), signs[0], 0.0)


class _PlantUnderDesign:
    """One variant's loops, as transforms."""

    def __init__(self, pid: Pid, plant: PlantResponse, priced_steps: float) -> None:
        response = _rounded(error_response(pid, plant))
        self.crossovers = _crossovers(response)
        response = response[: math.ceil(_RADIANS_SEEN / self.crossovers.min())]
        self._contour = contour = Contour(response)
        self._plant = contour.transform(response)
        self._priced_steps = priced_steps
        own = np.abs(np.einsum("fii->if", self._plant))
        self.gains = np.array(
            [np.interp(at, contour.frequencies, size) for at, size in zip(self.crossovers, own, strict=True)]
        )
        errors = np.array([loop.error(plant.baseline.T) for loop in pid.loops])
        set_points = usual_sizes(errors.T)
        self._step = 1 / (1 - contour.delay)
        self._difference = 1 - contour.delay
        loads = self._plant @ (_LOAD_SIZE * set_points / self.gains)
        self._disturbances = (
            np.stack([np.broadcast_to(set_points, loads.shape), loads], axis=2) * self._step[:, None, None]
        )
        self._noise = white_noise(errors.T)
        self._terms = np.stack([loop.terms(contour.delay) for loop in pid.loops], axis=1)
        self._bands = np.unique(np.geomspace(1, len(spectrum(response)), _BANDS + 1).astype(int))[:-1] - 1

    def judge(self, gains: Array) -> tuple[float, Array]:
        """Return the cost of a row of kp, ki and kd for each loop, and the peak of |S| in each band."""
        contour = self._contour
        laws = (self._terms * gains).sum(axis=2)
        sensitivity, exists = contour.inverse(np.eye(len(gains)) + self._plant * laws[:, None, :])
        if not exists:
            return math.inf, np.full(len(self._bands), UNSTABLE_PEAK)
        own = np.einsum("fii->fi", sensitivity)
        errors = contour.response(np.einsum("fij,fjk->fik", sensitivity, self._disturbances))
        # The actuator's travel is priced as an error. The mean size of a Gaussian move is 0.8 standard deviations.
        moves = np.linalg.norm(contour.response(own * laws * self._difference[:, None]), axis=0) * self._noise
        cost = np.abs(errors).sum() + 0.8 * self._priced_steps * moves @ self.gains
        return float(cost), np.maximum.reduceat(np.abs(spectrum(contour.response(own))).max(axis=1), self._bands)


def _rounded(response: Array) -> Array:
    """Return the response without its last digits, which would otherwise show in the fourth digit of the gains."""
    steps = np.cumsum(response, axis=0)
    unit = np.ldexp(1.0, np.frexp(np.abs(steps[: len(steps) // 2]).max(axis=0))[1] - _KEPT_BITS)
    return np.diff(np.rint(steps / unit) * unit, axis=0, prepend=0.0)


def _crossovers(response: Array) -> Array:
    """Return about where each loop crosses over, in radians for each step."""
    contour = Contour(response)
    phases = np.unwrap(np.angle(np.einsum("fii->if", contour.transform(response))))
    lags = np.maximum.accumulate(phases[:, :1] - phases, axis=1)
    return np.minimum([np.interp(CROSSOVER_LAG, lag, contour.frequencies) for lag in lags], FASTEST_CROSSOVER)


def design(
    pid: Pid, plants: Sequence[PlantResponse], priced_steps: float, limit: float, worst_case: bool
) -> Array | None:
    """Return the best θ within the bounds, or the most robust if none keeps the limit. None if no gains are stable.

    `plants` holds each variant's response in open loop, and each loop's sign must be right. The actuator's travel under
    noise costs the error that it would cause in `priced_steps`.
    """
    from scipy.optimize import minimize

    models = [_PlantUnderDesign(pid, plant, priced_steps) for plant in plants]
    low, high = (pid.theta(side) for side in pid.bounds())
    judged: dict[tuple[float, ...], tuple[float, Array]] = {}

    def judge(logarithms: Any) -> tuple[float, Array]:
        """Return the logarithm of the cost, and for each band the logarithm of the limit over its peak."""
        if (key := tuple(logarithms)) not in judged:
            gains = np.array(pid.gains_by_loop(np.clip(np.exp(logarithms), low, high)))
            costs, peaks = zip(*(model.judge(gains) for model in models), strict=True)
            cost = min(max(costs) if worst_case else sum(costs), np.finfo(float).max)
            judged[key] = math.log(cost), np.log(limit / np.minimum(np.concatenate(peaks), UNSTABLE_PEAK))
        return judged[key]

    def has_peaks_below(logarithms: Any, peak: float) -> bool:
        _, room = judge(logarithms)
        return bool(room.min() > math.log(limit / peak))

    def penalised(logarithms: Any) -> float:
        cost, room = judge(logarithms)
        return cost - _PRICE_OF_EXCESS * min(0.0, room.min())

    with np.errstate(all="ignore"):
        start = pid.theta(np.zeros(pid.size))
        usual = pid.theta_of({name: np.full(len(pid.loops), first) for name, first in FIRST_GAINS.items()})
        if (start != usual).any() and has_peaks_below(np.log(start), _WORKING_PEAK):
            near_start = np.clip([start / _NEAR_GIVEN_GAINS, start * _NEAR_GIVEN_GAINS], low, high)
            low, high = np.where(start > 0, near_start, [low, high])
            judged.clear()
        first = min((np.log(np.clip(_guess(pid, models[0], *each), low, high)) for each in _GUESSES), key=penalised)
        bounds = np.log(np.clip(np.exp(first[:, None] + [-_SEARCH_RANGE, _SEARCH_RANGE]), low[:, None], high[:, None]))
        constraint: Any = {"type": "ineq", "fun": lambda logarithms: judge(logarithms)[1]}
        options: Any = {"maxiter": _MOST_SLSQP_ITERATIONS, "ftol": 1e-4, "eps": 1e-4}

        def searched(start: Array) -> Array:
            limits: Any = {"bounds": bounds, "constraints": constraint, "options": options}
            minimize(lambda each: judge(each)[0], start, method="SLSQP", **limits)
            return np.array(min(judged, key=penalised))

        best = searched(first)
        # The cost hardly changes with the logarithm of a small kd, so the search may have missed a better, larger one.
        if (again := _with_a_derivative(pid, models[0], np.exp(best))) is not None:
            best = searched(np.clip(np.log(again), *bounds.T))
        if judge(best)[1].min() < -1e-3:
            options = {
                "maxfev": _MOST_POLISHING * len(best),
                "initial_simplex": np.vstack([best, best - 0.3 * np.eye(len(best))]),
            }
            best = minimize(penalised, best, method="Nelder-Mead", options=options).x
    return np.clip(np.exp(best), low, high) if has_peaks_below(best, UNSTABLE_PEAK) else None


def _with_a_derivative(pid: Pid, model: _PlantUnderDesign, theta: Array) -> Array | None:
    """Return θ with a usual kd in each loop that has next to none, or None if no loop is like that."""
    kp, ki, kd = np.array(pid.gains_by_loop(theta)).T
    usual = _USUAL_DERIVATIVE * kp * [loop.dt for loop in pid.loops] / model.crossovers
    raised = pid.theta_of({"kp": kp, "ki": ki, "kd": np.where(kd < usual / 2, usual, kd)})
    return None if np.allclose(raised, theta, atol=0) else raised


def _guess(pid: Pid, model: _PlantUnderDesign, gain: float, integral: float, derivative: float) -> Array:
    kp = gain / model.gains
    crossovers = model.crossovers / [loop.dt for loop in pid.loops]
    return pid.theta_of({"kp": kp, "ki": kp * integral * crossovers, "kd": kp * derivative / crossovers})
