"""Impulse responses multiplied and divided as z-transforms, also where they do not die away."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask

_LAST_WEIGHT = 1e-5  # of a response's last step; what wraps around is then negligible, and rounding still is
_MOST_GROWTH = 1e6  # of an unstable plant's response, beyond which rounding would drown that of its loop


def usable_steps(response: Array) -> int:
    """Return how much of a response can be used before it has grown too far."""
    return int(len(response) / max(1.0, _growth(response) / math.log(_MOST_GROWTH)))


def _growth(response: Array) -> float:
    """Return the logarithm of the factor by which a response grows over its length, judged by its last half."""
    quarter = max(1, len(response) // 4)
    last = np.abs(response[-quarter:]).max()
    before = np.abs(response[:-quarter]).max(initial=0.0)
    return 4 * math.log(last / before) if last > before > 0 else 0.0


class Contour:
    """A circle in the z-plane, far enough outside the unit circle for the transform of `response` to converge."""

    def __init__(self, response: Array) -> None:
        steps = self._steps = len(response)
        rate = (min(_growth(response), math.log(_MOST_GROWTH)) - math.log(_LAST_WEIGHT)) / steps
        self._weights = np.exp(-rate * np.arange(steps))
        self._length = 2 ** math.ceil(math.log2(2 * steps))
        self.frequencies = np.linspace(0, math.pi, self._length // 2 + 1)  # in radians for each step
        self.delay = np.exp(-rate - 1j * self.frequencies)  # 1/z

    def transform(self, response: Array) -> Any:
        """Return the transform along the first axis."""
        return np.fft.rfft((response.T * self._weights).T, self._length, axis=0)

    def response(self, transform: Any) -> Array:
        """Return the first steps of the impulse response that has this transform."""
        return (np.fft.irfft(transform, self._length, axis=0)[: self._steps].T / self._weights).T

    def inverse(self, matrices: Any) -> tuple[Any, Mask]:
        """Return the inverse of a loop's return difference, and whether that has no pole outside the circle.

        By Nyquist's criterion, it has one if the determinant winds around zero. The first axis counts frequencies and
        the last two are the matrix's. Any between them count loops, and an inverse with such a pole means nothing.
        """
        size = matrices.shape[-1]  # 1 is several times quicker without LAPACK
        with np.errstate(all="ignore"):
            determinant = matrices[..., 0, 0] if size == 1 else np.linalg.det(matrices)
            winding = np.angle(determinant[1:] / determinant[:-1]).sum(axis=0)
        is_inside = np.isfinite(determinant).all(axis=0) & determinant.all(axis=0) & (np.abs(winding) <= math.pi / 2)
        matrices = matrices if is_inside.all() else np.where(is_inside[..., None, None], matrices, np.eye(size))
        return 1 / matrices if size == 1 else np.linalg.inv(matrices), is_inside
