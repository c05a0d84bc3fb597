"""The sensitivity peak of gains that have not been pulsed, from the plant's measured response. It costs no episode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, Mask
from sa_control.margins.contour import Contour
from sa_control.margins.margins import spectrum

UNSTABLE_PEAK = 1e6  # stands for a loop that diverges too quickly to have one
_AT_ONCE = 8_000  # values that are transformed together; more are no quicker, and take memory


class PlantResponse(NamedTuple):
    """What a pulse of size 1 on each action has changed. The axes are the step, the entry, and the pulsed action."""

    actions: Array
    observations: Array
    baseline: Array  # the observations without a pulse, from the reset on; the last ones are those of the response
    sizes: Array  # of the pulses that were really played

    @classmethod
    def in_open_loop(cls, observations: Array, baseline: Array, sizes: Array) -> PlantResponse:
        """Make the response of a plant without feedback, where a pulse is the only change of the actions."""
        pulses = np.zeros((len(observations), len(sizes), len(sizes)))
        pulses[0] = np.eye(len(sizes))
        return cls(pulses, observations, baseline, sizes)

    @property
    def changes(self) -> Array:
        """Return what the pulses that were really played have changed of the observations."""
        return self.observations * self.sizes


def sensitivities(answers: Array, plant: PlantResponse) -> tuple[Array, Mask]:
    """Return the impulse response of S under each law, and whether it has one, which it lacks if it diverges quickly.

    If the plant turned the changes U of the actions into Y, and a law would answer Y with A, then S = U·(U − A)⁻¹.
    The first axis of `answers` counts the laws. The axes of S are the step, the law and the loop.
    """
    contour = Contour(plant.observations)
    with np.errstate(all="ignore"):
        differences = (plant.actions - answers / plant.sizes).swapaxes(0, 1)
        inverse, exists = contour.inverse(contour.transform(differences))
        return contour.response(np.einsum("fij,flji->fli", contour.transform(plant.actions), inverse)), exists


def predicted_peaks(answers: Array, plant: PlantResponse) -> Array:
    """Return the largest Ms of the loops under each law."""
    peaks, count = [], 1 + _AT_ONCE // answers[0].size
    for first in range(0, len(answers), count):
        responses, exists = sensitivities(answers[first : first + count], plant)
        peaks.append(np.where(exists, np.abs(spectrum(responses)).max(axis=(0, 2)), UNSTABLE_PEAK))
    return np.fmin(np.concatenate(peaks), UNSTABLE_PEAK)
