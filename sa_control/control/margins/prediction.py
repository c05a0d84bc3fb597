"""The sensitivity peak of gains that have not been pulsed, from the plant's measured response. It costs no episode."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.control.margins.contour import Contour
from sa_control.control.margins.decay import grows
from sa_control.control.margins.margins import spectrum
from sa_control.core.common.arrays import Array, Mask
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.models import own_laws

UNSTABLE_PEAK = 1e6  # stands for a loop that diverges too quickly to have one
_AT_ONCE = 8_000  # values that are transformed together; more are no quicker, and take memory
_OPPOSITE_PEAKS_TOLERANCE = 0.1  # of Ms, between a pulse and its opposite; a smooth law's differ by far less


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
    peaks = []
    count = 1 + _AT_ONCE // answers[0].size
    for first in range(0, len(answers), count):
        responses, exists = sensitivities(answers[first : first + count], plant)
        peaks.append(np.where(exists, np.abs(spectrum(responses)).max(axis=(0, 2)), UNSTABLE_PEAK))
    return np.fmin(np.concatenate(peaks), UNSTABLE_PEAK)


def peaks_of(parameterisation: Parameterisation, thetas: Array, responses: Sequence[PlantResponse]) -> Array:
    """Return Ms, with a row for each θ and a column for each response."""
    found = [predicted_peaks(_answers(parameterisation, thetas, each), each) for each in responses]
    return np.reshape(found, (len(responses), len(thetas))).T


def is_stable(parameterisation: Parameterisation, theta: Array, responses: Sequence[PlantResponse]) -> bool:
    """Return whether no loop diverges under θ. One that does so slowly can have a small Ms."""
    found = (sensitivities(_answers(parameterisation, theta[None], each), each) for each in responses)
    return all(exists[0] and not grows(response[:, 0]) for response, exists in found)


def _answers(parameterisation: Parameterisation, thetas: Array, plant: PlantResponse) -> Array:
    own = own_laws.controller_of(parameterisation)
    if own and len(thetas) > 1 and own_laws.works_on_columns(own, thetas[0], plant.baseline):
        with contextlib.suppress(Exception):  # from a branch of the law that the test did not reach
            return own_laws.answers_on_columns(own, thetas, plant.baseline, plant.changes)
    return parameterisation.answers_to(thetas, plant.baseline, plant.changes)


def is_smooth(parameterisation: Parameterisation, theta: Array, responses: Sequence[PlantResponse]) -> bool:
    """Return whether the law answers opposite changes oppositely. An on-off law does not, so its Ms says nothing."""
    opposite = [each._replace(sizes=-each.sizes) for each in responses]
    return np.allclose(
        peaks_of(parameterisation, theta[None], responses),
        peaks_of(parameterisation, theta[None], opposite),
        rtol=_OPPOSITE_PEAKS_TOLERANCE,
    )
