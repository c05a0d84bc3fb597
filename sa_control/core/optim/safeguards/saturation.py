"""Probes also tie because their actions are clipped, so that nothing matters. Wider ones would only be clipped more."""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.search import UpdateContext


def overshoots_of_ties(values: Array, context: UpdateContext) -> Array:
    """Return how far beyond the bounds the actions of each point lay, if it is saturated and ties for a good place.

    Any other point gets 0. A search that prefers the lesser ones comes back to where its actions matter.
    """
    none = np.zeros(len(values))
    if context.overshoots is None or len(set(values.tolist())) == len(values):
        return none
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    would_draw_x = (sizes[group] > 1) & (values <= np.median(values)) & (values < np.inf)
    overshoots = context.overshoots()[: len(values)] * would_draw_x
    if len(sizes) == 1 and not overshoots[-1]:  # the centre is not saturated, so wider probes may yet find a reward
        return none
    return overshoots
