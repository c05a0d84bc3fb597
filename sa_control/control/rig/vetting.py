"""The last test of new gains for a rig, which is too slow for every probe: stability, and each alternative model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from sa_control.control.margins.model_margins import Alternative, ModelMargins
from sa_control.control.margins.prediction import is_stable
from sa_control.control.rig.cautious_cost import CautiousCost
from sa_control.core.common.arrays import Array
from sa_control.models.forecast import Forecaster
from sa_control.models.model import Model
from sa_control.models.modelling import Modelling


class Vetting:
    """Passes gains if no loop diverges in the best models, and every alternative either allows them or is refuted."""

    def __init__(
        self,
        modelling: Modelling,
        cost: CautiousCost,
        played: Array,
        forecaster_of: Callable[[list[Model]], Forecaster],
    ) -> None:
        """`played` is the θ of the best gains so far."""
        self._parameterisation = modelling.task.parameterisation
        self._in_models = ModelMargins(modelling)
        self._cost = cost
        self._played = played
        self._forecaster_of = forecaster_of

    def passes(self, theta: Array) -> bool:
        """Return whether θ may be played."""
        cost = self._cost
        if not is_stable(self._parameterisation, theta, cost.responses):
            return False
        for place, alternative in enumerate(self._alternatives):
            if cost.alternative_allows(theta, self._forecaster_of(alternative.plants), alternative.responses):
                continue
            if not self._in_models.is_refuted(alternative, self._played, cost.responses):
                # It is the likeliest to object to the next gains too.
                self._alternatives.insert(0, self._alternatives.pop(place))
                return False
        return True

    @cached_property
    def _alternatives(self) -> list[Alternative]:
        return self._in_models.alternatives(self._cost.responses)
