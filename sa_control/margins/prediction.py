"""The sensitivity peak of gains that have not been pulsed, from the plant's measured response. It costs no episode."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.margins.contour import Contour
from sa_control.margins.margins import peak
from sa_control.policies.parameterisation import Parameterisation

UNSTABLE_PEAK = 1e6  # stands for a loop that diverges too quickly to have one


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


def predicted_peak(parameterisation: Parameterisation, theta: Array, plant: PlantResponse) -> float:
    """Return the largest Ms of the loops under θ."""
    answer = parameterisation.answer_to(theta, plant.baseline, plant.observations * plant.sizes)
    return peak_of(*sensitivities([answer], plant))


def sensitivities(answers: Iterable[Array], plant: PlantResponse) -> Iterator[Array | None]:
    """Yield the impulse response of S under each law, with a column for each loop, or None if it diverges quickly.

    If the plant turned the changes U of the actions into Y, and a law would answer Y with A, then S = U·(U − A)⁻¹.
    """
    contour = Contour(plant.observations)
    actions = contour.transform(plant.actions)
    for answer in answers:
        inverse = contour.inverse(contour.transform(plant.actions - answer / plant.sizes))
        yield None if inverse is None else contour.response(np.einsum("fij,fji->fi", actions, inverse))


def peak_of(sensitivity: Array | None) -> float:
    """Return the Ms of one of those."""
    return UNSTABLE_PEAK if sensitivity is None else min(UNSTABLE_PEAK, peak(sensitivity))
