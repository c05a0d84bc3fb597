"""Rounds for a controller: each suggestion stays near the current gains, and is tried for real before it is taken."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.paired import Scores
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.workbench import Workbench
from sa_control.models.model import DynamicsForm, Model
from sa_control.models.model_cost import ModelCost
from sa_control.models.model_search import latest_starts
from sa_control.models.modelling import Modelling, Promise, Suggestion
from sa_control.models.obstacles import is_a_loop
from sa_control.models.recordings import MOST_RECORDED_STEPS, Recording
from sa_control.models.rounds import Rounds, RoundsState
from sa_control.models.selection import MODELS

# The trust region
_RADIUS_IN_PROBES = 2.5  # first probes; about as far as a real search moves in one good step
_LARGEST_RADIUS = 1.0  # in coordinates: a factor of e^1.5 for a log-scaled gain
_RADIUS_RANGE = 8.0  # the largest radius over the smallest; a shorter step would not show in one episode
# Promises, as shares of the return
_VISIBLE_GAIN = 0.02  # a smaller one would not show in one episode
_PROMISE_TOLERANCE = 0.5  # of a promised gain, by which the real one may differ for the model to count as right
# Merits of a round. Real probes begin after about four wrong rounds, or after about a dozen without a gain.
_GAINED, _IDLE, _WRONG = 1.0, -0.3, -1.0


@dataclass
class ControllerRoundsState(RoundsState):
    """How the latest suggestions have fared."""

    was_right: bool = False
    is_doubted: bool = False  # since its latest gain, a round has been wrong or idle


class ControllerRounds(Rounds):
    """Its actions get no noise. The model learns from the gains that are tried, and from any real probes."""

    state: ControllerRoundsState

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._largest_radius = min(_LARGEST_RADIUS, _RADIUS_IN_PROBES * bench.task.defaults.search.scale)
        self.state = ControllerRoundsState(self._largest_radius)
        form: DynamicsForm = "either" if is_a_loop(bench.task.parameterisation) else "regression"
        self.modelling = Modelling(bench.task, self.state, form, MODELS, MOST_RECORDED_STEPS)

    def play(self) -> float:
        state = self.state
        training = self._training
        before = self._budget.state.snapshot()
        x = training.search.answer
        horizon = self._task.horizon if training.penalty.is_active else training.truncation.state.length
        played, merit = self._try(horizon)
        state.rounds += 1
        state.is_doubted = merit < 0
        step_length = length(training.search.answer - x)
        training.end_update(played, horizon, before, step_length=step_length, probe_size=state.radius)
        return merit

    def next_episodes(self) -> int:
        return len(self._variants) * (1 if self.state.references else 2)

    def after_probes(self) -> None:
        super().after_probes()
        self.modelling.record(self._training.played)
        self.state.references = []

    def _try(self, horizon: int) -> tuple[list[Episode], float]:
        """Play the current policy if it has no episode yet, and then what the model suggests."""
        state = self.state
        search = self._training.search
        played = []
        if not state.references:
            if state.rounds:
                played = self._play(search.answer, self.modelling.new_seed(), horizon)
            else:
                played = self._calibration.run_briefly(horizon)
            self._keep_as_references(played)
        if not state.references:
            return played, _WRONG
        plant = self.modelling.plants()[0]
        suggestion = self._suggest(horizon, state.radius)
        size = abs(suggestion.promised) if math.isfinite(suggestion.promised) else 0.0
        if suggestion.gain > _VISIBLE_GAIN * size or (state.is_doubted and not state.was_right):
            episodes, merit = self._challenge(plant, suggestion.x, size, horizon)
            return played + episodes, merit
        if state.was_right:  # the gain is too small to see in one episode, so a new seed teaches more
            search.move_to(suggestion.x)
        episodes = self._play(search.answer, self.modelling.new_seed(), horizon)
        self._keep_as_references(episodes)
        self._note(plant, episodes, suggestion.promised, on_new_seed=True)
        return played + episodes, _WRONG if state.probe_steps else _IDLE

    def _challenge(self, plant: Model, x: Array, size: float, horizon: int) -> tuple[list[Episode], float]:
        """Play x on the seed of the current policy's episodes. Take it if it wins, or does as promised."""
        state = self.state
        training = self._training
        goal = self._task.goal
        replay = self.modelling.forecaster(training.current().theta, [[each] for each in state.references], horizon)
        thetas = self._task.parameterisation.theta(np.array([training.search.answer, x]))
        before, after = goal.over_variants(replay(thetas).returns).tolist()
        promised = after - before

        episodes = self._play(x, state.references[0].seed or 0, horizon)
        scores = goal.scores([[each] for each in episodes])
        current = self._reference_scores()
        gain = goal.mean_return(scores) - goal.mean_return(current)
        lead = goal.compare(scores, current).gain  # infinite where a constraint decides
        self._note(plant, episodes, goal.mean_return(current) + promised, on_new_seed=False)

        size = min(size, abs(goal.mean_return(current)))  # or a model that promises nonsense would always be right
        tolerance = max(_PROMISE_TOLERANCE * abs(promised), _VISIBLE_GAIN / 2 * size)
        state.was_right = abs(gain - promised) < tolerance and gain != 0
        if lead > 0 or (state.was_right and lead > -math.inf):
            training.search.move_to(x)
            self._keep_as_references(episodes)
            state.radius = min(self._largest_radius, 2 * state.radius)
            return episodes, _GAINED if lead > _VISIBLE_GAIN * size else _IDLE
        self.modelling.record(episodes)
        state.radius = max(state.radius / 2, self._largest_radius / _RADIUS_RANGE)
        # A model that was right but for a spec has now seen where that breaks.
        return episodes, _WRONG / 2 if state.was_right else _WRONG

    def _reference_scores(self) -> Scores:
        """Return the scores of the references, judged anew, since a constraint's prediction may have changed."""
        goal = self._task.goal
        thetas = self._training.current().theta[None]
        references = enumerate(self.state.references)
        return goal.scores([goal.judged(thetas, variant, [each.episode()]) for variant, each in references])

    def _keep_as_references(self, episodes: list[Episode]) -> None:
        state = self.state
        goal = self._task.goal
        references = list(filter(None, map(Recording.of, episodes)))
        self.modelling.record(episodes)
        state.references = references if len(references) == len(episodes) else []
        if goal.specs and state.references and not goal.violation(self._reference_scores()):
            self._training.penalty.keep_feasible(self._training.current())

    def _note(self, plant: Model, episodes: list[Episode], promised: float, on_new_seed: bool) -> None:
        if not any(each.failure for each in episodes) and (recording := Recording.of(episodes[0])):
            real = float(self._task.goal.over_variants(np.array([each.total for each in episodes])))
            self.modelling.note(
                Promise(self._budget.state.episodes, float(promised), real, on_new_seed), plant, recording
            )

    def _suggest(self, horizon: int, radius: float) -> Suggestion:
        task = self._task
        theta = self._training.current().theta
        starts = [latest_starts(task.parameterisation, own) for own in self.modelling.recordings()]
        predictors = self.modelling.predictors(task.goal.constraints, theta)
        cost = ModelCost(task, self.modelling.forecaster(theta, starts, horizon), theta, predictors)
        return self.modelling.suggest(cost, self._training.search.answer, radius)

    def _play(self, x: Array, seed: int, horizon: int) -> list[Episode]:
        """Play x in each variant."""
        theta = self._task.parameterisation.theta(x)
        batch = self._budget.batch(theta[None], [seed], None, horizon=horizon, trace=True)
        occasion = f"round {self.state.rounds + 1}"
        return [self._budget.play(occasion, replace(batch, variant=each))[0] for each in self._variants]
