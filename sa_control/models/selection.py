"""The table of a controller's kinds of model, and the choice between them on an episode that none was fitted to."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sa_control.core.common.arrays import usual_sizes
from sa_control.models.model import Model
from sa_control.models.plant_model import PlantModel
from sa_control.models.recordings import Recording

MODELS: list[type[Model]] = [
    PlantModel,
]


def best_model(
    kinds: Sequence[type[Model]],
    fit: Callable[[type[Model], Sequence[Recording]], Model],
    recordings: Sequence[Recording],
) -> Model:
    """Return the kind that best predicts the newest recording from the others, fitted to them all.

    The first kind wins a tie, and serves until there is a recording to spare.
    """
    *earlier, newest = recordings
    kind = kinds[0]
    if earlier and len(kinds) > 1:
        kind = min(kinds, key=lambda each: _error(fit(each, earlier), newest))
    return fit(kind, recordings)


def _error(model: Model, recording: Recording) -> float:
    """Return the mean error of one step's changes and of its reward, each as a share of its usual size."""
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = model.dynamics.residuals(recording, len(recording.actions))
        errors = np.column_stack([residuals, model.unexplained_rewards(recording)])
        errors -= np.median(errors, axis=0)  # a rollout takes any offset from the episode that it starts from
        real = np.column_stack([np.diff(recording.observations, axis=0), recording.rewards])
        return float(np.nan_to_num(np.mean(np.abs(errors) / usual_sizes(real)), nan=np.inf))
