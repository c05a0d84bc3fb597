"""The sensitivity peak of gains that have not been pulsed, from the plant's measured response. It costs no episode."""

from __future__ import annotations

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


def predicted_peak(parameterisation: Parameterisation, theta: Array, plant: PlantResponse) -> float:
    """Return the largest Ms of the loops under θ."""
    response = predicted_sensitivity(parameterisation, theta, plant)
    return UNSTABLE_PEAK if response is None else min(UNSTABLE_PEAK, peak(response))


def predicted_sensitivity(parameterisation: Parameterisation, theta: Array, plant: PlantResponse) -> Array | None:
    """Return the impulse response of S in a column for each loop, or None if it diverges too quickly to have one.

    If the plant turned the changes U of the actions into Y, and the law would answer Y with A, then S = U·(U − A)⁻¹.
    """
    answer = parameterisation.answer_to(theta, plant.baseline, plant.observations * plant.sizes) / plant.sizes
    contour = Contour(plant.observations)
    inverse = contour.inverse(contour.transform(plant.actions - answer))
    if inverse is None:
        return None
    own_loops = np.einsum("fij,fji->fi", contour.transform(plant.actions), inverse)
    return contour.response(own_loops)
