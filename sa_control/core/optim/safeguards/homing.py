"""Keeps a coordinate that has no effect near its start, where steps of noise would carry it anywhere."""

from __future__ import annotations

from sa_control.core.common.arrays import Array

_NEAR = 2.0  # first probes; beyond them the pull fades, so that a far optimum is not held back
_PULL = 2.0  # twice as much holds no nearer in a box, and costs precision where the signal is weak
_MOST_CHANGE = 0.3  # of a step's length, so that a long step stays what it was meant to be


def homing(step: Array, way: Array, first_probe: float, strength: float) -> Array:
    """Return the step a little shorter if it leads away from the start, and a little longer if it leads back.

    On average that is a pull in proportion to the steps' variance, as a prior would exert. So it fades as they shrink.
    `way` leads from the start to x, and `strength`, up to 1, says how much of the step is noise.
    """
    outwards = float(step @ (way / ((_NEAR * first_probe) ** 2 + way**2)))
    return step * (1 - min(_MOST_CHANGE, max(-_MOST_CHANGE, _PULL * outwards)) * strength)
