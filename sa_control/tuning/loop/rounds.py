"""Tuning with a surrogate: rounds of fitting, searching and trying for real, and the way out to real probes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.errors import EpisodeError
from sa_control.common.paired import Scores
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.policies.parameterisation import ActionNoise
from sa_control.rollout.episodes import Episode, steps_of
from sa_control.settings.settings import Settings
from sa_control.surrogate.model_rollout import ModelRollout, predicted_observations
from sa_control.surrogate.model_search import STARTS, Suggestion, latest_starts, model_search
from sa_control.surrogate.plant_model import PlantModel
from sa_control.surrogate.recordings import LONGEST, Recording, with_more
from sa_control.tuning.loop.budget import Budget
from sa_control.tuning.loop.calibration import Calibration
from sa_control.tuning.loop.problem import problem_for
from sa_control.tuning.loop.training import Training
from sa_control.tuning.setup.task import Task

_EXPLORING_STEPS, _RANDOM_STEPS = 200, 100  # a network's real episodes are cut here, and its first steps are random
_GROWTH, _MOST_EPISODES = 0.15, 10  # a round of exploring adds that share of steps, in at most that many episodes
_ACTION_NOISE = 0.3  # of random actions' size
_RADIUS, _LARGEST_RADIUS = 2.5, 1.0  # in first probes, and in coordinates: a factor of e^1.5 for a log-scaled gain
_RADIUS_RANGE = 8.0  # the largest radius over the smallest; a shorter step would not show in one episode
_SMALL, _NOTHING = 0.02, 0.001  # promised gains, as shares of the return
_KEPT = 0.5  # of a promised gain, that the plant must give for the model to be right
_PATIENCE = 8.0  # model failures, at which real probes begin
_IF_WRONG, _IF_IDLE, _IF_EXPLORING = 3.0, 0.5, 0.7  # what a round without a gain adds to them
_ROUNDS_KEPT = 200  # for the report
_FIRST_SEED = 2**27  # far beyond the probes' own


class Round(NamedTuple):
    """What the model promised for one real episode, and what the plant gave."""

    episodes: int  # real ones, so far
    promised: float
    real: float
    on_new_seed: bool  # so that luck is part of the difference


class Reference(NamedTuple):
    """The current policy's latest real episode, which is also the newest recording of it."""

    seed: int
    total: float
    recording: Recording


class Prediction(NamedTuple):
    """The flat observations of a real episode, beside those of the model that had not yet seen it."""

    real: Array
    predicted: Array


@dataclass
class RoundsState(State):
    """The recorded steps, and how far the model is believed."""

    radius: float
    recordings: list[Recording] = field(default_factory=list)
    reference: Reference | None = None
    rounds: int = 0
    seeds_drawn: int = 0
    model_failures: float = 0.0  # grows while the model is wrong or has nothing to offer
    was_right: bool = False
    best_explored: float = -math.inf  # return
    exploring_steps: int = 0
    fallback_steps: float = 0.0  # steps that real probes get before the next round
    probe_steps: int = 0
    imagined_episodes: int = 0
    imagined_steps: int = 0
    promises: list[Round] = field(default_factory=list)
    prediction: Prediction | None = None


class Rounds:
    """Takes turns with `Training`, whose search it moves whenever it has found a better point."""

    def __init__(
        self, task: Task, budget: Budget, calibration: Calibration, training: Training, settings: Settings
    ) -> None:
        self._task, self._budget, self._calibration, self._training = task, budget, calibration, training
        self._settings, self._stream = settings, Stream(task.seed, Purpose.PROBES)
        self._largest_radius = min(_LARGEST_RADIUS, _RADIUS * task.defaults.search.scale)
        self.state = RoundsState(self._largest_radius)
        self._latest_fit: tuple[list[Recording], PlantModel] | None = None

    @property
    def wants_probes(self) -> bool:
        """Return whether the next update belongs to real probes."""
        return self.state.fallback_steps > 0

    def next_episodes(self) -> int:
        """Return the most episodes that the next round usually takes."""
        if self._is_exploring():
            return _MOST_EPISODES if self.state.rounds else 1 + _MOST_EPISODES // 2
        return 1 if self.state.reference else 2

    def update(self) -> dict[str, float]:
        """Play a round or an update with real probes, whichever is due, and return its row of the history."""
        return self._probe() if self.wants_probes else self._round()

    def _probe(self) -> dict[str, float]:
        """Make one update with real probes. The last ones of their turn feed the model too."""
        state, training = self.state, self._training
        turn_ends_soon = state.fallback_steps <= STARTS * training.state.latest_steps
        row = training.update(trace=turn_ends_soon or not state.probe_steps)
        state.recordings, state.reference = with_more(state.recordings, training.played), None
        state.fallback_steps -= training.state.latest_steps
        state.probe_steps += training.state.latest_steps
        return row

    def _round(self) -> dict[str, float]:
        state, training = self.state, self._training
        before, x = self._budget.state.snapshot(), training.search.answer
        horizon = (
            min(self._task.horizon, _EXPLORING_STEPS) if self._is_exploring() else training.truncation.state.length
        )
        played = self._explore(horizon) if self._is_exploring() else self._try(horizon)
        state.rounds += 1
        if state.model_failures >= _PATIENCE:  # each further disappointment doubles the real probes' turn
            state.fallback_steps, state.model_failures = max(1, state.probe_steps), _PATIENCE
        row = training.end_update(played, horizon, before, length(training.search.answer - x))
        return row | {"probe_size": state.radius}

    def _is_exploring(self) -> bool:
        """Return whether the model is followed untested. A blank network has nothing to lose until it is probed."""
        return self._task.defaults.explores and not self.state.probe_steps

    def _explore(self, horizon: int) -> list[Episode]:
        """Play the current policy with noise on its actions, and move it to where the model then points."""
        state, training, is_first = self.state, self._training, not self.state.rounds
        plant = self._fitted() if state.recordings else None
        wanted_steps = _RANDOM_STEPS if is_first else max(1.0, _GROWTH * state.exploring_steps)
        played = [self._calibration.run_briefly(min(horizon, _RANDOM_STEPS))] if is_first else []
        while len(played) < self.next_episodes() and steps_of(played) < wanted_steps:
            played.append(self._play(training.search.answer, seed := self._new_seed(), horizon))
        if plant is not None and (latest := Recording.of(played[-1])):
            self._judge_exploring(plant, latest, seed, horizon)
        state.exploring_steps += steps_of(played)
        state.recordings = with_more(state.recordings, played)
        training.observe(played)
        if not state.recordings:
            state.model_failures = _PATIENCE
            return played
        suggestion = self._suggest(self._fitted(), horizon, math.inf)
        if suggestion.gain > _NOTHING * abs(suggestion.promised):
            training.search.move_to(suggestion.x)
        else:
            state.model_failures += _PATIENCE / 2
        return played

    def _judge_exploring(self, plant: PlantModel, real: Recording, seed: int, horizon: int) -> None:
        """Set the model's promise for the same start and the same noise against what came of it."""
        state, (theta, normaliser), total = self.state, self._training.current(), float(real.rewards.sum())
        only_start = Recording(real.observations[:1], real.actions[:0], real.rewards[:0], False)
        rollout = ModelRollout(plant, self._task.parameterisation, [only_start], horizon)
        promised = rollout.returns(theta[None], normaliser, ActionNoise([seed], _ACTION_NOISE))[0, 0]
        self._note(plant, real, promised, total, on_new_seed=False)
        if total > state.best_explored:
            state.model_failures, state.best_explored = state.model_failures / 2, total
        else:
            state.model_failures += _IF_EXPLORING

    def _try(self, horizon: int) -> list[Episode]:
        """Play the current policy if it has no episode yet, and then what the model suggests."""
        state, search, played = self.state, self._training.search, []
        if state.reference is None:
            seed = self._new_seed() if state.rounds else self._calibration.first_seed
            played = [
                self._play(search.answer, seed, horizon) if state.rounds else self._calibration.run_briefly(horizon)
            ]
            self._keep_as_reference(played[0], seed)
        if state.reference is None:
            state.model_failures = _PATIENCE
            return played
        plant = self._fitted()
        suggestion = self._suggest(plant, horizon, state.radius)
        size = abs(suggestion.promised) if math.isfinite(suggestion.promised) else 0.0
        if suggestion.gain > _SMALL * size or (state.model_failures and not state.was_right):
            return [*played, self._challenge(plant, state.reference, suggestion.x, size, horizon)]
        if state.was_right:  # the gain is too small to see in one episode, so a new seed teaches more
            search.move_to(suggestion.x)
        state.model_failures += _IF_WRONG if state.probe_steps else _IF_IDLE
        episode = self._play(search.answer, seed := self._new_seed(), horizon)
        self._keep_as_reference(episode, seed)
        if recording := Recording.of(episode):
            self._note(plant, recording, suggestion.promised, episode.total, on_new_seed=True)
        return [*played, episode]

    def _challenge(self, plant: PlantModel, reference: Reference, x: Array, size: float, horizon: int) -> Episode:
        """Play x on the seed of the current policy's episode. Take it if it wins, or does as the model has promised."""
        state, training, parameterisation = self.state, self._training, self._task.parameterisation
        replay = ModelRollout(plant, parameterisation, [reference.recording], min(horizon, LONGEST))
        thetas = parameterisation.theta(np.array([training.search.answer, x]))
        before, after = replay.returns(thetas, training.normaliser())[:, 0].tolist()
        episode, promised, goal = self._play(x, reference.seed, horizon), after - before, self._task.goal
        gain = goal.compare(goal.scores([[episode]]), Scores.of_returns([reference.total])).gain
        if recording := Recording.of(episode):
            self._note(plant, recording, reference.total + promised, episode.total, on_new_seed=False)
        state.was_right = abs(gain - promised) < max(_KEPT * abs(promised), _SMALL / 2 * size) and gain != 0
        if gain > 0 or state.was_right:
            training.search.move_to(x)
            self._keep_as_reference(episode, reference.seed)
            state.radius = min(self._largest_radius, 2 * state.radius)
            state.model_failures = max(0.0, state.model_failures + (-_IF_WRONG if gain > _SMALL * size else _IF_IDLE))
        else:
            state.recordings = with_more(state.recordings, [episode])
            state.radius = max(state.radius / 2, self._largest_radius / _RADIUS_RANGE)
            state.model_failures += _IF_WRONG
        return episode

    def _keep_as_reference(self, episode: Episode, seed: int) -> None:
        recording = Recording.of(episode)
        self.state.recordings = with_more(self.state.recordings, [episode])
        self.state.reference = recording and Reference(seed, episode.total, recording)

    def _note(self, plant: PlantModel, real: Recording, promised: float, total: float, on_new_seed: bool) -> None:
        latest = Round(self._budget.state.episodes, float(promised), total, on_new_seed)
        self.state.promises = [*self.state.promises, latest][-_ROUNDS_KEPT:]
        self.state.prediction = Prediction(real.observations, predicted_observations(plant, real))

    def _fitted(self) -> PlantModel:
        recordings, spaces = self.state.recordings, self._task.parameterisation.spaces
        if self._latest_fit is None or self._latest_fit[0] is not recordings:
            self._latest_fit = recordings, PlantModel(spaces, recordings, self._stream.generator(_FIRST_SEED))
        return self._latest_fit[1]

    def _suggest(self, plant: PlantModel, horizon: int, radius: float) -> Suggestion:
        state, training, settings = self.state, self._training, self._settings
        starts = latest_starts(self._task.parameterisation, state.recordings)
        rollout = ModelRollout(plant, self._task.parameterisation, starts, min(horizon, LONGEST))
        seed = self._stream.seed(_FIRST_SEED - 1 - state.rounds)
        problem = replace(problem_for(self._task), start=training.search.answer, seed=seed)
        found = model_search(settings.algo, problem, settings.options(), rollout, training.normaliser(), radius)
        if rollout.law_error and settings.on_error != "worst":
            raise EpisodeError(
                f"In round {state.rounds + 1}, an episode in the model failed:\n{rollout.law_error.text}"
            )
        state.imagined_episodes += rollout.episodes
        state.imagined_steps += rollout.steps
        return found

    def _new_seed(self) -> int:
        self.state.seeds_drawn += 1
        return self._stream.seed(_FIRST_SEED + self.state.seeds_drawn)

    def _play(self, x: Array, seed: int, horizon: int) -> Episode:
        theta, normaliser = self._task.parameterisation.theta(x), self._training.normaliser()
        batch = self._budget.batch(theta[None], [seed], normaliser, horizon=horizon, trace=True)
        if self._is_exploring():
            batch = replace(batch, action_noise=_ACTION_NOISE) if self.state.rounds else batch.with_random_actions()
        return self._budget.play(f"round {self.state.rounds + 1}", batch)[0]
