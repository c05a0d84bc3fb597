"""Tuning with a surrogate: rounds of fitting, searching and trying for real, and the way out to real probes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from statistics import correlation
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.paired import Scores
from sa_control.policies.normaliser import Moments
from sa_control.policies.parameterisation import ActionNoise, Candidate
from sa_control.rollout.episodes import Episode, steps_of
from sa_control.settings.settings import Settings
from sa_control.surrogate.model_rollout import ModelRollout
from sa_control.surrogate.model_search import STARTS, latest_starts
from sa_control.surrogate.plant_model import PlantModel, is_a_loop
from sa_control.surrogate.recordings import Recording, with_more
from sa_control.tuning.loop.budget import Budget
from sa_control.tuning.loop.calibration import Calibration
from sa_control.tuning.loop.model_cost import ModelCost
from sa_control.tuning.loop.modelling import Modelling, ModellingState, Round, Suggestion
from sa_control.tuning.loop.robustness import Robustness
from sa_control.tuning.loop.training import Training, with_observations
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
_TOO_FAR = 2.0  # first probes from the start; a real search gets so far only once it has learnt something
_TRIAL_UPDATES = 4  # with real probes, which hold three rankings, since a useless model may pass one by luck
_AGREEMENT, _FEWEST_RANKED = 0.5, 4  # a model is worth a search if it ranks so many real probes with that correlation


class Reference(NamedTuple):
    """The current policy's latest real episode in one variant, which is also the newest recording of it."""

    seed: int
    total: float
    recording: Recording
    violations: Array = np.zeros(0)  # of the specs that `info` reports


@dataclass
class RoundsState(ModellingState):
    """How far the model is believed."""

    references: list[Reference] = field(default_factory=list)  # one for each variant, or none
    model_failures: float = 0.0  # grows while the model is wrong or has nothing to offer
    was_right: bool = False
    best_explored: float = -math.inf  # return
    exploring_steps: int = 0
    fallback_steps: float = 0.0  # for real probes before the next round; infinite once the model is given up
    first_moments: Moments | None = None  # of calibration's observations, from which a plain run starts


class Rounds:
    """Takes turns with `Training`, whose search it moves whenever it has found a better point."""

    def __init__(
        self,
        task: Task,
        budget: Budget,
        calibration: Calibration,
        training: Training,
        robustness: Robustness,
        settings: Settings,
    ) -> None:
        self._task, self._budget, self._calibration, self._training = task, budget, calibration, training
        self._robustness, self._variants = robustness, range(len(task.goal.variants))
        self._largest_radius = min(_LARGEST_RADIUS, _RADIUS * task.defaults.search.scale)
        self.state = RoundsState(self._largest_radius)
        self.modelling = Modelling(
            task, settings, self.state, "either" if is_a_loop(task.parameterisation) else "regression"
        )

    @property
    def wants_probes(self) -> bool:
        """Return whether the next update belongs to real probes."""
        return self.state.fallback_steps > 0

    @property
    def has_given_up(self) -> bool:
        """Return whether the model has been given up, so that every further update belongs to real probes."""
        return self.state.fallback_steps == math.inf

    def note_calibration(self, episodes: list[Episode]) -> None:
        """Keep the normaliser's moments that a plain run would start from, in case the model is given up."""
        self.state.first_moments = with_observations(None, episodes)

    def next_episodes(self) -> int:
        """Return the most episodes that the next round usually takes."""
        if self._is_exploring():
            return len(self._variants) * (_MOST_EPISODES if self.state.rounds else 1 + _MOST_EPISODES // 2)
        return len(self._variants) * (1 if self.state.references else 2)

    def update(self) -> dict[str, float]:
        """Play a round or an update with real probes, whichever is due, and return its row of the history."""
        return self._probe() if self.wants_probes else self._round()

    def _probe(self) -> dict[str, float]:
        """Make one update with real probes. The last ones of their turn feed the model too, and put it to a test."""
        state, training = self.state, self._training
        turn_ends_soon = state.fallback_steps <= STARTS * training.state.latest_steps
        points, before = training.search.plan().points, training.current()
        row = training.update(trace=turn_ends_soon or not state.probe_steps)
        state.recordings, state.references = with_more(state.recordings, training.played), []
        state.fallback_steps -= training.state.latest_steps
        state.probe_steps += training.state.latest_steps
        if not self.wants_probes and not self._can_rank(points, before, int(row["episode_length"])):
            state.fallback_steps = state.probe_steps
            if self._has_led_astray():
                training.start_again(state.first_moments, self._calibration.state.repeatable)
                state.fallback_steps = math.inf
        return row

    def _has_led_astray(self) -> bool:
        """Return whether exploring has just left a network with weights so large that they saturate the actions."""
        search, problem = self._training.search, self._training.search.problem
        probes_away = length(search.answer - problem.start) / (problem.scale * math.sqrt(len(problem.start)))
        follows_exploring = self._task.defaults.explores and search.state.updates <= _TRIAL_UPDATES
        return follows_exploring and probes_away > _TOO_FAR and search.options.restarts is not False

    def _can_rank(self, points: Array, before: Candidate, horizon: int) -> bool:
        """Return False if the model, from one probe's episode, misjudges the other probes on that seed."""
        played = self._training.played[: len(points)]
        alike = [row for row, each in enumerate(played) if each.trace and each.seed == played[0].seed]
        totals = [played[row].total for row in alike]
        if len(set(totals)) < _FEWEST_RANKED or not self.modelling.has_models or not (start := Recording.of(played[0])):
            return True  # there is nothing to judge by
        plant, parameterisation = self.modelling.plants()[start.variant], self._task.parameterisation
        rollout = ModelRollout(
            plant, parameterisation, [start], min(horizon, max(len(each.rewards) for each in played))
        )
        imagined = rollout.returns(parameterisation.theta(points[alike]), before.normaliser)[:, 0]
        ranks = [np.searchsorted(np.sort(each), each).tolist() for each in (totals, imagined)]
        return any(ranks[1]) and correlation(*ranks) > _AGREEMENT

    def _round(self) -> dict[str, float]:
        state, training = self.state, self._training
        before, x = self._budget.state.snapshot(), training.search.answer
        horizon = self._task.horizon if training.penalty.is_active else training.truncation.state.length
        horizon = min(self._task.horizon, _EXPLORING_STEPS) if self._is_exploring() else horizon
        training.played = self._explore(horizon) if self._is_exploring() else self._try(horizon)
        state.rounds += 1
        if state.model_failures >= _PATIENCE:  # each further disappointment doubles the real probes' turn
            state.fallback_steps, state.model_failures = max(1, state.probe_steps), _PATIENCE
        row = training.end_update(training.played, horizon, before, length(training.search.answer - x))
        return row | {"probe_size": state.radius}

    def _is_exploring(self) -> bool:
        """Return whether the model is followed untested. A blank network has nothing to lose until it is probed."""
        return self._task.defaults.explores and not self.state.probe_steps

    def _explore(self, horizon: int) -> list[Episode]:
        """Play the current policy with noise on its actions, and move it to where the model then points."""
        state, training, is_first = self.state, self._training, not self.state.rounds
        plants = self.modelling.plants() if self.modelling.has_models else None
        wanted_steps = _RANDOM_STEPS * len(self._variants) if is_first else max(1.0, _GROWTH * state.exploring_steps)
        played = self._calibration.run_briefly(min(horizon, _RANDOM_STEPS)) if is_first else []
        while len(played) < self.next_episodes() and steps_of(played) < wanted_steps:
            played += self._play(training.search.answer, self.modelling.new_seed(), horizon)
        if plants and (latest := Recording.of(played[-1])):
            self._judge_exploring(plants[-1], latest, horizon)
        state.exploring_steps += steps_of(played)
        state.recordings = with_more(state.recordings, played)
        training.observe(played)
        if not self.modelling.has_models:
            state.model_failures = _PATIENCE
            return played
        suggestion = self._suggest(horizon, math.inf)
        if suggestion.gain > _NOTHING * abs(suggestion.promised):
            training.search.move_to(suggestion.x)
        else:
            state.model_failures += _PATIENCE / 2
        return played

    def _judge_exploring(self, plant: PlantModel, real: Recording, horizon: int) -> None:
        """Set the model's promise for the same start and the same noise against what came of it."""
        state, (theta, normaliser), total = self.state, self._training.current(), float(real.rewards.sum())
        only_start = Recording(real.observations[:1], real.actions[:0], real.rewards[:0], False)
        rollout = ModelRollout(plant, self._task.parameterisation, [only_start], horizon)
        promised = rollout.returns(theta[None], normaliser, ActionNoise([real.seed or 0], _ACTION_NOISE))[0, 0]
        self.modelling.note(Round(self._budget.state.episodes, float(promised), total, False), plant, real)
        if total > state.best_explored:
            state.model_failures, state.best_explored = state.model_failures / 2, total
        else:
            state.model_failures += _IF_EXPLORING

    def _try(self, horizon: int) -> list[Episode]:
        """Play the current policy if it has no episode yet, and then what the model suggests."""
        state, search, played = self.state, self._training.search, []
        if not state.references:
            if state.rounds:
                played = self._play(search.answer, self.modelling.new_seed(), horizon)
            else:
                played = self._calibration.run_briefly(horizon)
            self._keep_as_references(played)
        if not state.references:
            state.model_failures = _PATIENCE
            return played
        plant, suggestion = self.modelling.plants()[0], self._suggest(horizon, state.radius)
        size = abs(suggestion.promised) if math.isfinite(suggestion.promised) else 0.0
        if suggestion.gain > _SMALL * size or (state.model_failures and not state.was_right):
            return played + self._challenge(plant, suggestion.x, size, horizon)
        if state.was_right:  # the gain is too small to see in one episode, so a new seed teaches more
            search.move_to(suggestion.x)
        state.model_failures += _IF_WRONG if state.probe_steps else _IF_IDLE
        episodes = self._play(search.answer, self.modelling.new_seed(), horizon)
        self._keep_as_references(episodes)
        self._note(plant, episodes, suggestion.promised, on_new_seed=True)
        return played + episodes

    def _challenge(self, plant: PlantModel, x: Array, size: float, horizon: int) -> list[Episode]:
        """Play x on the seed of the current policy's episodes. Take it if it wins, or does as promised."""
        state, training, goal = self.state, self._training, self._task.goal
        current, references = training.current(), state.references
        replay = self.modelling.forecaster(current, [[each.recording] for each in references], horizon)
        thetas = self._task.parameterisation.theta(np.array([training.search.answer, x]))
        before, after = goal.over_variants(replay(thetas).returns).tolist()
        episodes, promised, rivals = self._play(x, references[0].seed, horizon), after - before, self._scores()
        scores = goal.scores([[each] for each in episodes])
        gain, wins = goal.mean_return(scores) - goal.mean_return(rivals), goal.compare(scores, rivals).gain
        self._note(plant, episodes, goal.mean_return(rivals) + promised, on_new_seed=False)
        state.was_right = abs(gain - promised) < max(_KEPT * abs(promised), _SMALL / 2 * size) and gain != 0
        if wins > 0 or (state.was_right and wins > -math.inf):
            training.search.move_to(x)
            self._keep_as_references(episodes)
            state.radius = min(self._largest_radius, 2 * state.radius)
            state.model_failures = max(0.0, state.model_failures + (-_IF_WRONG if wins > _SMALL * size else _IF_IDLE))
        else:
            state.recordings = with_more(state.recordings, episodes)
            state.radius = max(state.radius / 2, self._largest_radius / _RADIUS_RANGE)
            # A model that was right but for a spec has now seen where that breaks.
            state.model_failures += _IF_WRONG / 2 if state.was_right else _IF_WRONG
        return episodes

    def _scores(self) -> Scores:
        """Return the scores of the references, with the Ms that is now predicted for them."""
        goal, theta, rows = self._task.goal, self._training.current().theta, []
        for variant, (_, total, recording, violations) in enumerate(self.state.references):
            if goal.limit:
                violations = np.append(violations, goal.limit.violations(self._robustness.peak(theta, variant)))
            rows.append([Episode(recording.rewards, total, violations=violations)])
        return goal.scores(rows)

    def _keep_as_references(self, episodes: list[Episode]) -> None:
        state, goal, references = self.state, self._task.goal, []
        for episode in episodes:
            if recording := Recording.of(episode):
                violations = episode.violations[: len(goal.info_specs)]
                references.append(Reference(episode.seed or 0, episode.total, recording, violations))
        state.recordings = with_more(state.recordings, episodes)
        state.references = references if len(references) == len(episodes) else []
        if goal.specs and state.references and not goal.violation(self._scores()):
            self._training.penalty.keep_feasible(self._training.current())

    def _note(self, plant: PlantModel, episodes: list[Episode], promised: float, on_new_seed: bool) -> None:
        if not any(each.failure for each in episodes) and (recording := Recording.of(episodes[0])):
            real = float(self._task.goal.over_variants(np.array([each.total for each in episodes])))
            self.modelling.note(
                Round(self._budget.state.episodes, float(promised), real, on_new_seed), plant, recording
            )

    def _suggest(self, horizon: int, radius: float) -> Suggestion:
        task, current = self._task, self._training.current()
        starts = [latest_starts(task.parameterisation, own) for own in self.modelling.recordings()]
        if task.goal.limit:
            self._robustness.assume(dict(enumerate(self.modelling.responses(current.theta))))
        responses = list(self._robustness.state.responses.values())
        cost = ModelCost(task, self.modelling.forecaster(current, starts, horizon), current.theta, responses)
        return self.modelling.suggest(cost, self._training.search.answer, radius)

    def _play(self, x: Array, seed: int, horizon: int) -> list[Episode]:
        """Play x in each variant."""
        theta, normaliser = self._task.parameterisation.theta(x), self._training.normaliser()
        batch = self._budget.batch(theta[None], [seed], normaliser, horizon=horizon, trace=True)
        if self._is_exploring():
            batch = replace(batch, action_noise=_ACTION_NOISE) if self.state.rounds else batch.with_random_actions()
        occasion = f"round {self.state.rounds + 1}"
        return [self._budget.play(occasion, replace(batch, variant=each))[0] for each in self._variants]
