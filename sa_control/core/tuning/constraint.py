"""The interface of the limits that a policy must keep, and the simplest of them: a spec on a key of `info`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.specs import Spec
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.score import FinalScore

if TYPE_CHECKING:
    from sa_control.core.tuning.budget import Budget

# From rows of θ to the share of a limit by which each would break it, with a column for each variant.
Predictor = Callable[[Array], Array]


class Constraint(Part):
    """Gives each episode a violation: how far beyond the limit it was. That is negative where the limit held.

    The search is penalised by it, comparisons rank by it, and the result has a row for it among the specs.
    """

    spec: Spec  # its name and its limit
    is_in_info = False  # the recorder must watch for it, and a model learns it from the recorded steps
    is_predicted = False  # during tuning, so each policy that may be handed over is verified before one is chosen
    obstacle: str | None = None  # a message, if no search could keep to it
    warning_if_broken: str | None = (
        "No policy met every spec on fresh episodes, so the one that breaks them least is handed over."
    )

    def violations(self, thetas: Array, variant: int, episodes: Sequence[Episode]) -> Array:
        """Return the violation of each episode, which was played under its row of θ. NaN means not reported."""
        raise NotImplementedError

    def is_known(self) -> bool:
        """Return whether `violations` has all that it needs."""
        return True

    def next_episodes(self, updates: int) -> int:
        """Return the most episodes that `refresh` takes if it is due after so many updates, and else 0."""
        return 0

    def refresh(self, budget: Budget, policy: Candidate, updates: int) -> None:
        """Measure anew whatever its violations are predicted from."""

    def predictor(self, modelling: Any, theta: Array) -> Predictor | None:
        """Return what a search in a model goes by near θ, or None if only real episodes can tell.

        `modelling` is the run's `models.modelling.Modelling`, which the core does not know.
        """
        return None

    def verify(self, score: FinalScore, budget: Budget | None) -> Array | None:
        """Return the measured violation in each variant, NaN where there is none, or None if the episodes show it.

        It may play episodes through the `budget`. On a rig there is none, since nothing more may be played.
        """
        return None

    def origin(self) -> dict[str, Any]:
        """Return the settings that a policy's file needs to pass it on, beyond those that the user gave."""
        return {}


class InfoSpec(Constraint):
    """A spec or an interlock on a key of `info`, whose worst step the recorder has already found."""

    is_in_info = True

    def __init__(self, spec: Spec, column: int) -> None:
        self.spec = spec
        self._column = column

    def violations(self, thetas: Array, variant: int, episodes: Sequence[Episode]) -> Array:
        # An episode that has failed before its first step has no columns.
        return np.array([each.violations[self._column] if each.violations.size else np.nan for each in episodes])


def info_specs(settings: Settings) -> list[Constraint]:
    """Return the specs and the interlocks of the settings. One that is both counts as an interlock."""
    specs = [Spec.parse(text) for text in settings.specs or ()]
    interlocks = [Spec.parse(text)._replace(is_interlock=True) for text in settings.interlocks or ()]
    by_text = {spec.text: spec for spec in specs + interlocks}
    return [InfoSpec(spec, column) for column, spec in enumerate(by_text.values())]
