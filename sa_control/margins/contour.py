"""Impulse responses multiplied and divided as z-transforms, also where they do not die away."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sa_control.common.arrays import Array

_LAST_WEIGHT = 1e-5  # of a response's last step; what wraps around is then negligible, and rounding still is
_MOST_GROWTH = 1e6  # of an unstable plant's response, beyond which rounding would drown that of its loop


def usable_steps(response: Array) -> int:
    """Return how much of a response can be used before it has grown too far."""
    return int(len(response) / max(1.0, _growth(response) / math.log(_MOST_GROWTH)))


def _growth(response: Array) -> float:
    """Return the logarithm of the factor by which a response grows over its length, judged by its last half."""
    quarter = max(1, len(response) // 4)
    last, before = np.abs(response[-quarter:]).max(), np.abs(response[:-quarter]).max(initial=0.0)
    return 4 * math.log(last / before) if last > before > 0 else 0.0


class Contour:
    """A circle in the z-plane, far enough outside the unit circle for the transform of `response` to converge."""

    def __init__(self, response: Array) -> None:
        steps = self._steps = len(response)
        rate = (min(_growth(response), math.log(_MOST_GROWTH)) - math.log(_LAST_WEIGHT)) / steps
        self._weights, self._length = np.exp(-rate * np.arange(steps)), 2 ** math.ceil(math.log2(2 * steps))
        self.frequencies = np.linspace(0, math.pi, self._length // 2 + 1)  # in radians for each step
        self.delay = np.exp(-rate - 1j * self.frequencies)  # 1/z

    def transform(self, response: Array) -> Any:
        """Return the transform along the first axis."""
        return np.fft.rfft((response.T * self._weights).T, self._length, axis=0)

    def response(self, transform: Any) -> Array:
        """Return the first steps of the impulse response that has this transform."""
        return (np.fft.irfft(transform, self._length, axis=0)[: self._steps].T / self._weights).T

    def inverse(self, matrices: Any) -> Any:
        """Return the inverse of a loop's return difference, or None if it has a pole outside the circle.

        By Nyquist's criterion, it has one if the determinant winds around zero.
        """
        is_scalar = matrices.shape[1] == 1  # which is several times quicker without LAPACK
        determinant = matrices[:, 0, 0] if is_scalar else np.linalg.det(matrices)
        if not (np.isfinite(determinant).all() and determinant.all()):
            return None
        if abs(np.angle(determinant[1:] / determinant[:-1]).sum()) > math.pi / 2:
            return None
        return 1 / matrices if is_scalar else np.linalg.inv(matrices)
