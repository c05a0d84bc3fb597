"""The model's side of a network's rounds: the searches in it, and how far its promises have held."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.network import Network
from sa_control.core.policies.normaliser import Moments
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.part import RunningTotal
from sa_control.core.tuning.task import Task
from sa_control.models.imagination import Imagination
from sa_control.models.imagined_cost import ImaginedCost
from sa_control.models.modelling import Modelling, Promise
from sa_control.models.network_search import Costs, Found, NetworkSearch, NetworkSearchState
from sa_control.models.neural.model import NeuralModel
from sa_control.models.recordings import Recording, real_length
from sa_control.models.rounds import RoundsState

_MOST_RECORDED_STEPS = 20_000  # of a variant; networks so small learn little from more
_IMAGINED_STEPS = 150  # of an episode in the model; a longer one would mostly add up its errors
_RECENT_PROMISES = 5  # whose median speaks for today's model, since one episode may be a fall or a stroke of luck


@dataclass
class NetworkModellingState(RoundsState):
    """With what the searches in the model keep."""

    search: NetworkSearchState = field(default_factory=NetworkSearchState)


class NetworkModelling(Modelling):
    """Keeps a neural model for each variant."""

    _state: NetworkModellingState

    def __init__(self, task: Task, dispatcher: Dispatcher, state: NetworkModellingState) -> None:
        super().__init__(task, state, "regression", [NeuralModel], _MOST_RECORDED_STEPS)
        self._search = NetworkSearch(task, dispatcher, state.search)

    def notes(self) -> list[str]:
        if not self.is_milked():
            return super().notes()
        excess = f"The model promises {self.overpromise():.3g} more than its networks earn, so its gains do not count."
        return [*super().notes(), RunningTotal(excess)]

    def models(self) -> list[NeuralModel]:
        """Return each variant's, or none until every variant has steps."""
        return cast(list[NeuralModel], self.plants()) if self.has_models else []

    def improved(self, x: Array, moments: Moments | None) -> Array:
        """Return the best network that the searches find from x."""
        return self._counted(self._search.improved(x, self._costs(moments), self.round_seed()))

    def scout(self, moments: Moments | None) -> None:
        """Move the wide search to a network that goes far from where any has been."""
        self._counted(self._search.scout(self._costs(moments), self.round_seed()))

    def note_promise(self, policy: Candidate, episode: Episode, horizon: int, episodes_so_far: int) -> None:
        """Keep what the model expects from a real episode's start, before it has seen that episode."""
        if real := Recording.of(episode):
            imagination = self._imagination(real.variant, horizon)
            promised = imagination.expected_return(policy, real.observations[0])
            self.note(Promise(episodes_so_far, promised, real.total, True), imagination.model, real)

    def overpromise(self) -> float:
        """Return by how much the model has lately promised more than its networks have really earned, or 0."""
        recent = self._state.promises[-_RECENT_PROMISES:]
        return max(0.0, float(np.median([each.promised - each.real for each in recent] or [0.0])))

    def is_milked(self) -> bool:
        """Return whether that is more than all the real returns span, so that the searches live on its errors."""
        promises = self._state.promises
        return len(promises) >= _RECENT_PROMISES and self.overpromise() > np.ptp([each.real for each in promises])

    def _costs(self, moments: Moments | None) -> Costs:
        task = self.task
        variants = [self._imagination(each, _IMAGINED_STEPS) for each in range(len(task.goal.variants))]
        return partial(ImaginedCost, variants, task.goal, task.parameterisation.normaliser(moments))

    def _imagination(self, variant: int, horizon: int) -> Imagination:
        task = self.task
        model = self.models()[variant]
        horizon = real_length(model.steps.recordings, min(task.horizon, horizon))
        return Imagination(model, cast(Network, task.parameterisation), task.goal.info_specs, horizon)

    def _counted(self, found: Found) -> Array:
        self._state.imagined_episodes += found.episodes
        self._state.imagined_steps += found.steps
        return found.x
