"""What errors in all the loops at once can do, which no margin of a single loop shows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from sa_control.control.margins.margins import FRAGILE, spectrum
from sa_control.core.common.arrays import Array

_FREQUENCIES = 500  # evenly spaced in the logarithm, beside each entry's own peak
_BALANCING_SWEEPS = 8  # of Osborne's method, which is exact for two loops after one
_MOST_REFINED = 12  # frequencies at which the best scaling is searched for; the others keep a safe, higher bound
_FRAGILE_DISK = 1 / (FRAGILE + 0.5)  # no single loop with a robust Ms has less
_ACTUATOR_ERROR = 0.1  # of each one's gain, as is usual for a valve
_LARGE_UPSET = 0.5  # of the response; such errors change that of loops which do not fight each other by about a tenth


def disk_margin(responses: Array) -> float:
    """Return 1 / max μ(S − I/2) from the impulse response of the matrix S (Seiler, Packard and Gahinet, 2020).

    μ is for an independent change at each action: the least, over diagonal scalings D, of the norm of D·M·D⁻¹.
    That is exact for up to three loops, and a safe bound for more.
    """
    matrices = spectrum(responses) - np.eye(responses.shape[1]) / 2
    spaced = np.geomspace(1, len(matrices), _FREQUENCIES).astype(int) - 1
    matrices = _balanced(matrices[np.union1d(spaced, np.abs(matrices).argmax(axis=0))])
    bounds = np.linalg.norm(matrices, 2, axis=(1, 2))
    refined: set[int] = set()
    while responses.shape[1] > 2 and (worst := int(bounds.argmax())) not in refined and len(refined) < _MOST_REFINED:
        refined.add(worst)
        found = scipy.optimize.minimize(_scaled_norm, np.zeros(responses.shape[1]), (matrices[worst],), "Nelder-Mead")
        bounds = np.minimum(bounds, _scaled_norm(found.x, matrices))  # which serves the frequencies near it too
    return float(1 / bounds.max())


def _scaled_norm(logarithms: Array, matrices: Any) -> Any:
    return np.linalg.norm(matrices * np.exp(logarithms[:, None] - logarithms), 2, axis=(-2, -1))


def _balanced(matrices: Any) -> Any:
    """Return each D·M·D⁻¹ with the least Frobenius norm."""
    matrices = matrices.copy()
    others = 1 - np.eye(matrices.shape[1])
    for _ in range(_BALANCING_SWEEPS):
        for loop, mask in enumerate(others):
            row, column = (np.linalg.norm(each * mask, axis=1) for each in (matrices[:, loop], matrices[:, :, loop]))
            floor = np.finfo(float).eps * (1 + row + column)  # where a coupling goes only one way
            factor = np.sqrt((column + floor) / (row + floor))[:, None]
            matrices[:, loop] *= factor
            matrices[:, :, loop] /= factor
    return matrices


def upset(responses: Array, observations: Array, actions: Array) -> float:
    """Return how far small errors in the actuators' gains can move an episode's observations, over their own range.

    `responses` holds the change of the observations after a pulse on each action, in closed loop.
    """
    errors = _ACTUATOR_ERROR * (actions - actions[0])
    changes = scipy.signal.fftconvolve(responses, errors[:, None], axes=0)[: len(actions)]
    return float(np.abs(changes).sum(axis=2).max() / (np.ptp(observations, axis=0).max() or np.inf))


def warnings_about_loops(disk: float, upset: float) -> tuple[str, ...]:
    """Return the warnings that a disk margin and an `upset` call for."""
    remedy = "Tune with variants in which the actuators' gains are off in opposite ways."
    if disk < _FRAGILE_DISK:
        change = (1 + disk / 2) / (1 - disk / 2)
        return (
            f"The loops are fragile together: their disk margin is {disk:.2f}, so changes in all of them at once, each "
            f"no larger than a factor of {change:.2f} in gain, can make them unstable. {remedy}",
        )
    if upset > _LARGE_UPSET:
        return (
            f"The loops are fragile together: with each actuator {_ACTUATOR_ERROR:.0%} off at once, the response can "
            f"change by {upset:.0%} of its size, as under a decoupler on an ill-conditioned plant. {remedy}",
        )
    return ()
