"""The last test of new gains for a rig, which is too slow for every probe: stability, and the word of each rival."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from sa_control.common.arrays import Array
from sa_control.surrogate.forecast import Forecaster
from sa_control.tuning.loop import model_margins
from sa_control.tuning.loop.modelling import Modelling, Rival
from sa_control.tuning.rig.caution import CautiousCost
from sa_control.tuning.setup.task import Task


class Vetting:
    """Passes gains if no loop diverges in the best models, and no rival objects that has not been refuted."""

    def __init__(
        self,
        task: Task,
        modelling: Modelling,
        cost: CautiousCost,
        played: Array,
        forecaster_of: Callable[[Rival], Forecaster],
    ) -> None:
        """`played` is the θ of the best gains so far."""
        self._task, self._modelling, self._cost = task, modelling, cost
        self._played, self._forecaster_of = played, forecaster_of

    def passes(self, theta: Array) -> bool:
        """Return whether θ may be played."""
        cost = self._cost
        if not model_margins.is_stable(self._task, theta, cost.responses):
            return False
        for place, rival in enumerate(self._rivals):
            if cost.rival_allows(theta, self._forecaster_of(rival), rival.responses):
                continue
            if not self._modelling.is_refuted(rival, self._played, cost.responses):
                self._rivals.insert(0, self._rivals.pop(place))  # it is the likeliest to object to the next gains too
                return False
        return True

    @cached_property
    def _rivals(self) -> list[Rival]:
        return self._modelling.rivals(self._cost.responses)
