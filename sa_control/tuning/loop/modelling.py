"""A run's recorded steps, the models that are fitted to them, and the search in those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, Mask
from sa_control.common.errors import EpisodeError
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.margins.margins import FROM_THE_MODEL, Margins
from sa_control.margins.prediction import UNSTABLE_PEAK, PlantResponse
from sa_control.policies.parameterisation import Candidate
from sa_control.settings.settings import Settings
from sa_control.surrogate.dynamics import predicted_observations
from sa_control.surrogate.forecast import Forecaster
from sa_control.surrogate.model_rollout import ModelRollout
from sa_control.surrogate.model_search import model_search
from sa_control.surrogate.plant_model import Form, PlantModel
from sa_control.surrogate.recordings import MOST_STEPS, Recording, newest, real_length
from sa_control.tuning.loop import model_margins
from sa_control.tuning.loop.model_cost import ModelCost
from sa_control.tuning.loop.problem import problem_for
from sa_control.tuning.setup.task import Task

_FIRST_SEED = 2**27  # far beyond the probes' own
_ROUNDS_KEPT = 200  # for the report
_STEPS_AHEAD = 10  # in the prediction that the user is shown
_RIVALS = 6  # models, which stand for the uncertainty of the best one
_REFUTED = 10.0  # a rival that gives a loop this Ms, where the best model gives less, contradicts its episodes


class Round(NamedTuple):
    """What the model promised for one real episode, and what the plant gave."""

    episodes: int  # real ones, so far
    promised: float
    real: float
    on_new_seed: bool  # so that luck is part of the difference


class Prediction(NamedTuple):
    """The flat observations of a real episode, beside those of the model that had not yet seen it."""

    real: Array
    predicted: Array


class Suggestion(NamedTuple):
    """The best point that the search has found in the model, in the search's coordinates."""

    x: Array
    promised: float  # its return
    gain: float  # over the point that the search began from, with the price of any broken spec


@dataclass
class ModellingState(State):
    """The recorded steps, and what the model has promised."""

    radius: float  # by which each coordinate may move in a round
    recordings: list[Recording] = field(default_factory=list)
    rounds: int = 0
    seeds_drawn: int = 0
    probe_steps: int = 0  # real ones, which have gone to probes in place of rounds
    imagined_episodes: int = 0
    imagined_steps: int = 0
    promises: list[Round] = field(default_factory=list)
    prediction: Prediction | None = None


class Rival(NamedTuple):
    """Other models that the recordings allow, one for each variant, with their answers to a pulse."""

    plants: list[PlantModel]
    responses: list[PlantResponse]


class Modelling:
    """Whatever is a list here has one entry for each variant."""

    def __init__(self, task: Task, settings: Settings, state: ModellingState, form: Form) -> None:
        self._task, self._settings, self._state, self._form = task, settings, state, form
        self._stream = Stream(task.seed, Purpose.PROBES)
        self._fits: dict[int, tuple[list[Recording], PlantModel]] = {}

    @property
    def has_models(self) -> bool:
        """Return whether every variant has a recording to fit a model to."""
        return all(self.recordings())

    def recordings(self) -> list[list[Recording]]:
        """Return the recordings that the models are fitted to."""
        kept = newest(self._state.recordings, MOST_STEPS)
        return [[each for each in kept if each.variant == variant] for variant in range(len(self._task.goal.variants))]

    def plants(self) -> list[PlantModel]:
        """Return the models. Each is fitted anew only if its recordings have changed."""
        for variant, own in enumerate(self.recordings()):
            if variant not in self._fits or list(map(id, self._fits[variant][0])) != list(map(id, own)):
                limit = real_length(own, math.inf)
                fitted = [each._replace(terminated=each.terminated and len(each.rewards) < limit) for each in own]
                spaces, rng = self._task.parameterisation.spaces, self._stream.generator(_FIRST_SEED)
                self._fits[variant] = own, PlantModel(spaces, fitted, rng, self._form)
        return [plant for _, plant in self._fits.values()]

    def forecaster(
        self, policy: Candidate, starts: Sequence[Sequence[Recording]], horizon: int, rival: Rival | None = None
    ) -> Forecaster:
        """Return the models' forecaster for policies near this one, with episodes as long as the real ones."""
        each = zip(rival.plants if rival else self.plants(), starts, self.recordings(), strict=True)
        rollouts = [
            ModelRollout(plant, self._task.parameterisation, own, real_length(recordings, horizon))
            for plant, own, recordings in each
        ]
        return Forecaster(rollouts, self._task.goal.info_specs, *policy)

    def responses(self, theta: Array) -> list[PlantResponse]:
        """Return the models' answers to a pulse where θ has brought them, or nothing if they cannot tell Ms."""
        if self._form == "regression" or self._task.margins_obstacle:
            return []
        return [
            model_margins.plant_response(plant, start, model_margins.operating_point(self._task, plant, start, theta))
            for plant, start in zip(self.plants(), self._longest_recordings(), strict=True)
        ]

    def rivals(self, responses: Sequence[PlantResponse]) -> list[Rival]:
        """Return other models that the recordings allow, at the operating points of the best models' `responses`."""
        found = []
        for rank in range(_RIVALS):
            plants = [each.rival(rank, self._stream.generator(_FIRST_SEED + 1 + rank)) for each in self.plants()]
            parts = zip(plants, self._longest_recordings(), (each.baseline for each in responses), strict=False)
            found.append(Rival(plants, [model_margins.plant_response(*each) for each in parts]))
        return found

    def is_refuted(self, rival: Rival, played: Array, responses: Sequence[PlantResponse]) -> bool:
        """Return whether the rival finds gains that were `played` all but unstable, and the best models do not."""

        def is_unstable(own: Sequence[PlantResponse]) -> bool:
            return bool(model_margins.peaks(self._task, played[None], own).max(initial=0.0) >= _REFUTED)

        return is_unstable(rival.responses) and not is_unstable(responses)

    def margins(self, theta: Array, played: Array) -> Margins | None:
        """Return the margins of θ in the models, or None if they cannot tell. `played` is the nearest that has been."""
        if not (self.has_models and (responses := self.responses(theta))):
            return None
        found = model_margins.margins_in_model(self._task, self.plants(), self._longest_recordings(), theta)
        diverges = model_margins.peaks(self._task, theta[None], responses).max() >= UNSTABLE_PEAK
        if found.stable is None and diverges and model_margins.is_smooth(self._task, theta, responses):
            return Margins(stable=False, note=f"By Nyquist's criterion. {FROM_THE_MODEL}")
        rivals = [each for each in self.rivals(responses) if not self.is_refuted(each, played, responses)]
        peaks = [model_margins.peaks(self._task, theta[None], each.responses).max() for each in rivals]
        return model_margins.with_doubt(found, np.array(peaks))

    def suggest(self, cost: ModelCost, x: Array, radius: float) -> Suggestion:
        """Search the models from x, and return the best point within the radius."""
        state, settings, parameterisation = self._state, self._settings, self._task.parameterisation
        problem = replace(problem_for(self._task), start=x, seed=self._stream.seed(_FIRST_SEED - 1 - state.rounds))
        is_batched = not parameterisation.needs_code or cost.forecaster.works_on_columns

        def judge(points: Array) -> tuple[Array, Mask]:
            return cost(parameterisation.theta(points), is_rough=True)[:2]

        points = model_search(settings.algo, problem, settings.options(), judge, radius, is_batched)
        judged = cost(parameterisation.theta(points))
        self._count(cost.forecaster)
        costs = judged.costs
        if not np.isfinite(costs[best := int(costs.argmin())]):
            return Suggestion(x, -math.inf, 0.0)
        return Suggestion(points[best], float(judged.returns[best]), float(costs[0] - costs[best]))

    def _count(self, forecaster: Forecaster) -> None:
        """Count what a forecaster has imagined, and apply the run's rule to an error of the user's law in that."""
        state = self._state
        for rollout in forecaster.rollouts:
            if rollout.law_error and self._settings.on_error != "worst":
                text = rollout.law_error.text
                error = EpisodeError(f"In round {state.rounds + 1}, an episode in the model failed:\n{text}")
                error.skippable = True
                raise error
            state.imagined_episodes += rollout.episodes
            state.imagined_steps += rollout.steps
            rollout.episodes = rollout.steps = 0  # a forecaster may serve another search

    def new_seed(self) -> int:
        """Return a seed that no episode has had."""
        self._state.seeds_drawn += 1
        return self._stream.seed(_FIRST_SEED + self._state.seeds_drawn)

    def note(self, latest: Round, plant: PlantModel, real: Recording) -> None:
        """Keep a promise for the user, and the prediction of a model that has not seen the real episode."""
        with np.errstate(over="ignore", invalid="ignore"):
            predicted = plant.within_reason(predicted_observations(plant.dynamics, real, _STEPS_AHEAD))
        self._state.promises = [*self._state.promises, latest][-_ROUNDS_KEPT:]
        self._state.prediction = Prediction(real.observations, predicted)

    def _longest_recordings(self) -> list[Recording]:
        return [max(reversed(own), key=lambda each: len(each.rewards)) for own in self.recordings()]
