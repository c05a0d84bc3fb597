"""A run's recorded steps, the models that are fitted to them, and the search in those."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.common.errors import EpisodeError
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State
from sa_control.core.rollout.episodes import Episode
from sa_control.core.storage.layout import RECORDED_STEPS
from sa_control.core.tuning.closing.trajectories import named_signals, signal_names
from sa_control.core.tuning.constraint import Constraint, Predictor
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.problem import problem_for
from sa_control.core.tuning.task import Task
from sa_control.models.dynamics import predicted_observations
from sa_control.models.forecast import Forecaster
from sa_control.models.model import Accuracy, DynamicsForm, Model
from sa_control.models.model_cost import ModelCost
from sa_control.models.model_rollout import ModelRollout
from sa_control.models.model_search import model_search
from sa_control.models.recordings import MOST_RECORDED_STEPS, Recording, as_arrays, newest, real_length, with_more
from sa_control.models.selection import best_model

_FIRST_SEED = 2**27  # far beyond the probes' own
_ROUNDS_KEPT = 200  # for the report; this bounds the checkpoint's size
_STEPS_AHEAD = 10  # in the prediction that the user is shown; one step ahead would flatter any model


class Promise(NamedTuple):
    """What the model promised for one real episode, and what the plant gave."""

    episodes: int  # real ones, so far
    promised: float
    real: float
    on_new_seed: bool  # so that noise is part of the difference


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
    promises: list[Promise] = field(default_factory=list)
    prediction: Prediction | None = None
    accuracy: list[Accuracy] = field(default_factory=list)  # of the model that has made that prediction
    learnt: list[Array | None] = field(default_factory=list)  # by each variant's model, in an earlier fit


@dataclass(frozen=True)
class SurrogateSummary:
    """What a surrogate has done.

    Each of the latest `rounds` holds the real `episodes` so far, and the `promised` and the `real` return.
    """

    imagined_steps: int
    imagined_episodes: int
    probe_share: float  # of the real steps of tuning, that went to real probes
    rounds: list[dict[str, float]]


class Modelling(Part):
    """Fits a model for each variant, and searches in them. The strategy that it serves stores its state."""

    def __init__(
        self,
        task: Task,
        state: ModellingState,
        form: DynamicsForm,
        kinds: Sequence[type[Model]],
        most_steps: int = MOST_RECORDED_STEPS,
    ) -> None:
        self._most_steps = most_steps
        self.task = task
        self._settings = task.settings
        self._state = state
        self.form = form
        self._kinds = kinds
        self._stream = Stream(task.seed, Purpose.PROBES)
        self._fits: dict[int, tuple[list[object], Model]] = {}

    def notes(self) -> list[str]:
        return ["It searches in a model, which it fits to the real episodes."]

    def status(self) -> list[str]:
        return [f"{self._state.imagined_steps:,} imagined"]

    def for_report(self) -> dict[str, Any]:
        """Return the latest real episode beside the model's prediction, in the form of trajectories."""
        if self._state.prediction is None:
            return {}
        dt = self.task.description.dt
        prediction = {
            label: {"stride": 1, "dt": dt, "signals": named_signals(self.task, "observation", observations)}
            for label, observations in self._state.prediction._asdict().items()
        }
        names = [*signal_names(self.task, "observation"), "reward"]
        accuracy = zip(names, self._state.accuracy, strict=False)
        return {"prediction": prediction, "accuracy": [{"name": name, **each._asdict()} for name, each in accuracy]}

    def array_files(self) -> dict[str, Mapping[str, Array]]:
        return {RECORDED_STEPS: as_arrays(self._state.recordings)} if self._state.recordings else {}

    def summarised(self, probe_share: float) -> SurrogateSummary:
        """Return what has been imagined and promised, for the result."""
        state = self._state
        rounds = [each._asdict() for each in state.promises]
        return SurrogateSummary(state.imagined_steps, state.imagined_episodes, probe_share, rounds)

    @property
    def has_models(self) -> bool:
        """Return whether every variant has a recording to fit a model to."""
        return all(self.recordings())

    def recordings(self) -> list[list[Recording]]:
        """Return the recordings that the models are fitted to."""
        kept = newest(self._state.recordings, self._most_steps)
        return [[each for each in kept if each.variant == variant] for variant in range(len(self.task.goal.variants))]

    def record(self, episodes: Sequence[Episode]) -> None:
        """Add those of the episodes that have kept their steps."""
        if any(each.trace for each in episodes):
            self._state.recordings = with_more(self._state.recordings, episodes, self._most_steps)

    def plants(self) -> list[Model]:
        """Return the models. Each is fitted anew only if what it is made from has changed."""
        for variant, own in enumerate(self.recordings()):
            learnt = self._state.learnt[variant] if self._state.learnt else None
            sources: list[object] = [learnt, *own]
            if variant not in self._fits or list(map(id, self._fits[variant][0])) != list(map(id, sources)):
                limit = real_length(own, math.inf)
                fitted = [each._replace(terminated=each.terminated and len(each.rewards) < limit) for each in own]
                self._fits[variant] = sources, best_model(self._kinds, partial(self._fit, learnt=learnt), fitted)
        return [plant for _, plant in self._fits.values()]

    def keep_learnt(self) -> None:
        """Let the next fit go on from these models."""
        self._state.learnt = [each.learnt for each in self.plants()]

    def _fit(self, kind: type[Model], recordings: Sequence[Recording], learnt: Array | None) -> Model:
        spaces = self.task.parameterisation.spaces
        return kind(spaces, recordings, self._stream.generator(_FIRST_SEED), self.form, learnt)

    def round_seed(self) -> int:
        """Return the seed of this round's search."""
        return self._stream.seed(_FIRST_SEED - 1 - self._state.rounds)

    def alternatives(self, rank: int, at_rest: bool = False) -> list[Model]:
        """Return other models that the recordings allow, or none unless every variant has one."""
        draws = [each.alternative_at_rest if at_rest else each.alternative for each in self.plants()]
        found = [draw(rank, self._stream.generator(_FIRST_SEED + 1 + rank)) for draw in draws]
        return [each for each in found if each is not None] if None not in found else []

    def predictors(self, constraints: Sequence[Constraint], theta: Array) -> list[Predictor]:
        """Return what a search near θ goes by, for those of the constraints that the forecast does not cover."""
        found = [each.predictor(self, theta) for each in constraints]
        return [each for each in found if each is not None]

    def forecaster(
        self, theta: Array, starts: Sequence[Sequence[Recording]], horizon: int, plants: Sequence[Model] = ()
    ) -> Forecaster:
        """Return a forecaster for gains near θ, in these models or else in the best ones."""
        each = zip(plants or self.plants(), starts, self.recordings(), strict=True)
        rollouts = [
            ModelRollout(plant, self.task.parameterisation, own, real_length(recordings, horizon))
            for plant, own, recordings in each
        ]
        return Forecaster(rollouts, self.task.goal.info_specs, theta)

    def suggest(self, cost: ModelCost, x: Array, radius: float) -> Suggestion:
        """Search the models from x, and return the best point within the radius."""
        settings = self._settings
        parameterisation = self.task.parameterisation
        problem = replace(problem_for(self.task), start=x, seed=self.round_seed())
        is_batched = not parameterisation.is_users_code or cost.forecaster.works_on_columns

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
        """Count what a forecaster has imagined.

        If the user's law raised an error there, stop the run unless `on_error` allows it.
        """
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

    def note(self, latest: Promise, plant: Model, real: Recording) -> None:
        """Keep a promise for the report, with the model's prediction of an episode that it was not fitted to."""
        with np.errstate(over="ignore", invalid="ignore"):
            predicted = plant.within_reason(predicted_observations(plant.dynamics, real, _STEPS_AHEAD))
        self._state.promises = [*self._state.promises, latest][-_ROUNDS_KEPT:]
        self._state.prediction = Prediction(real.observations, predicted)
        self._state.accuracy = plant.accuracy()

    def longest_recordings(self) -> list[Recording]:
        """Return the longest recording, and of equals the latest."""
        return [max(reversed(own), key=lambda each: len(each.rewards)) for own in self.recordings()]
