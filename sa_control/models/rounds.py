"""Tuning with a surrogate: rounds of fitting, searching and trying for real, in turns with real probes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import correlation
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.paired import Scores
from sa_control.core.common.state import stored_as
from sa_control.core.policies.normaliser import Moments
from sa_control.core.policies.parameterisation import ActionNoise, Candidate
from sa_control.core.rollout.episodes import Episode, steps_of
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.probes.probing import Probing
from sa_control.core.tuning.probes.training import with_observations
from sa_control.core.tuning.strategy import Commit, Strategy
from sa_control.core.tuning.workbench import Workbench
from sa_control.models.model import DynamicsForm, Model
from sa_control.models.model_cost import ModelCost
from sa_control.models.model_rollout import ModelRollout
from sa_control.models.model_search import STARTS, latest_starts
from sa_control.models.modelling import Modelling, ModellingState, Promise, Suggestion
from sa_control.models.obstacles import is_a_loop
from sa_control.models.recordings import Recording, with_more
from sa_control.models.selection import MODELS

# Exploring, with which a blank network begins
_EXPLORING_STEPS = 200  # at which its episodes are cut, so that a fit follows soon
_RANDOM_STEPS = 100  # the first steps, whose actions are random; enough for a first linear model
_DATA_GROWTH = 0.15  # a round adds that share of the steps so far, so fits get rarer as they get dearer
_MOST_EPISODES = 10  # in such a round, however short they are
_ACTION_NOISE = 0.3  # of random actions' size, so that the model sees the effect of actions apart from the policy
# The trust region
_RADIUS_IN_PROBES = 2.5  # first probes; about as far as a real search moves in one good step
_LARGEST_RADIUS = 1.0  # in coordinates: a factor of e^1.5 for a log-scaled gain
_RADIUS_RANGE = 8.0  # the largest radius over the smallest; a shorter step would not show in one episode
# Promises, as shares of the return
_VISIBLE_GAIN = 0.02  # a smaller one would not show in one episode
_NEGLIGIBLE_GAIN = 0.001  # with a smaller one the model has nothing to offer
_PROMISE_TOLERANCE = 0.5  # of a promised gain, by which the real one may differ for the model to count as right
# Doubt of the model. Real probes begin after three wrong rounds, or after about a dozen without a gain.
_PATIENCE = 8.0
_DOUBT_IF_WRONG = 3.0
_DOUBT_IF_IDLE = 0.5
_DOUBT_IF_NO_RECORD = 0.7  # for a round of exploring that has not beaten the best return so far
# Giving the model up
_ASTRAY = 2.0  # first probes from the start; a real search gets so far only once it has learnt something
_TRIAL_UPDATES = 4  # with real probes, which hold three rankings, since a useless model may pass one by chance
_RANK_AGREEMENT = 0.5  # the correlation with which a model must rank real probes, to be worth a search
_FEWEST_RANKED = 4  # different returns, for such a correlation to mean anything


@stored_as(fallback_steps="debt")
@dataclass
class RoundsState(ModellingState):
    """How far the model is believed."""

    references: list[Recording] = field(default_factory=list)  # the current policy's latest in each variant, or none
    doubt: float = 0.0  # grows while the model is wrong or has nothing to offer
    was_right: bool = False
    best_explored: float = -math.inf  # return
    exploring_steps: int = 0
    fallback_steps: float = 0.0  # for real probes before the next round; infinite once the model is given up
    first_moments: Moments | None = None  # of calibration's observations, from which a plain run starts


class Rounds(Strategy):
    """Takes turns with real probes, whose search it moves whenever the model has found a better point."""

    key = "rounds"
    state: RoundsState
    most_confirming_seeds = 4  # since a surrogate is chosen where each episode is dear

    def __init__(self, bench: Workbench) -> None:
        self._task = bench.task
        self._budget = bench.budget
        self._calibration = bench.calibration
        self._training = bench.training
        self._best = bench.best
        self._history = bench.progress.history
        self._probing = Probing(bench)
        self._variants = range(len(bench.task.goal.variants))
        self._largest_radius = min(_LARGEST_RADIUS, _RADIUS_IN_PROBES * bench.task.defaults.search.scale)
        self.state = RoundsState(self._largest_radius)
        form: DynamicsForm = "either" if is_a_loop(bench.task.parameterisation) else "regression"
        self.modelling = Modelling(bench.task, self.state, form, MODELS)

    def update(self, commit: Commit) -> None:
        if self._wants_probes():
            self._probe()
        else:
            self._round()

    def next_episodes(self) -> int:
        if self._wants_probes():
            return self._probing.next_episodes()
        if self._is_exploring():
            return len(self._variants) * (_MOST_EPISODES if self.state.rounds else 1 + _MOST_EPISODES // 2)
        return len(self._variants) * (1 if self.state.references else 2)

    def next_length(self) -> float:
        return self._probing.next_length() if self._wants_probes() else math.inf

    def needs_calibration(self) -> bool:
        return self._wants_probes()

    def calibrated(self, episodes: list[Episode]) -> None:
        """Keep the normaliser's moments that a plain run would start from, in case the model is given up."""
        self.state.first_moments = with_observations(None, episodes)

    def has_checked_its_moves(self) -> bool:
        return not self.state.probe_steps

    def inner_parts(self) -> Sequence[Part]:
        return self.modelling, self._probing

    def notes(self) -> list[str]:
        if self.state.fallback_steps < math.inf:
            return []
        return ["The model has been of no use here, so the search has started again with real probes alone."]

    def summary(self) -> dict[str, Any]:
        return {"surrogate": self.modelling.summarised(self.state.probe_steps / max(1, self._training.state.steps))}

    def _wants_probes(self) -> bool:
        return self.state.fallback_steps > 0

    def _probe(self) -> None:
        """Make one update with real probes. The last ones of their turn feed the model too, and put it to a test."""
        state = self.state
        training = self._training
        turn_ends_soon = state.fallback_steps <= STARTS * training.state.latest_steps
        points = training.search.plan().points
        before = training.current()
        self._probing.probe(trace=turn_ends_soon or not state.probe_steps)
        state.recordings = with_more(state.recordings, training.played)
        state.references = []
        state.fallback_steps -= training.state.latest_steps
        state.probe_steps += training.state.latest_steps
        if self._wants_probes() or self._can_rank(points, before, int(self._history.last()["episode_length"])):
            return
        state.fallback_steps = state.probe_steps
        if self._has_led_astray():
            training.start_again(state.first_moments, self._calibration.state.repeatable)
            state.fallback_steps = math.inf
            self._best.keep(self._best.state.policy or before)  # it still competes, but is no longer handed over

    def _has_led_astray(self) -> bool:
        """Return whether exploring has just left a network with weights so large that they saturate the actions."""
        search = self._training.search
        start = search.problem.start
        probes_away = length(search.answer - start) / (search.problem.scale * math.sqrt(len(start)))
        follows_exploring = self._task.defaults.explores and search.state.updates <= _TRIAL_UPDATES
        return follows_exploring and probes_away > _ASTRAY and search.options.restarts is not False

    def _can_rank(self, points: Array, before: Candidate, horizon: int) -> bool:
        """Return whether the model ranks the latest probes as the real episodes did.

        It replays one probe's episode for that.
        """
        played = self._training.played[: len(points)]
        alike = [row for row, each in enumerate(played) if each.trace and each.seed == played[0].seed]
        totals = [played[row].total for row in alike]
        if len(set(totals)) < _FEWEST_RANKED or not self.modelling.has_models or not (start := Recording.of(played[0])):
            return True  # there is nothing to judge by
        plant = self.modelling.plants()[start.variant]
        parameterisation = self._task.parameterisation
        rollout = ModelRollout(
            plant, parameterisation, [start], min(horizon, max(len(each.rewards) for each in played))
        )
        imagined = rollout.returns(parameterisation.theta(points[alike]), before.normaliser)[:, 0]
        ranks = [np.searchsorted(np.sort(each), each).tolist() for each in (totals, imagined)]
        return any(ranks[1]) and correlation(*ranks) > _RANK_AGREEMENT

    def _round(self) -> None:
        state = self.state
        training = self._training
        before = self._budget.state.snapshot()
        x = training.search.answer
        if self._is_exploring():
            horizon = min(self._task.horizon, _EXPLORING_STEPS)
            played = self._explore(horizon)
        else:
            horizon = self._task.horizon if training.penalty.is_active else training.truncation.state.length
            played = self._try(horizon)
        state.rounds += 1
        if state.doubt >= _PATIENCE:  # each further disappointment doubles the real probes' turn
            state.fallback_steps = max(1, state.probe_steps)
            state.doubt = _PATIENCE
        step_length = length(training.search.answer - x)
        training.end_update(played, horizon, before, step_length=step_length, probe_size=state.radius)

    def _is_exploring(self) -> bool:
        """Return whether the model's suggestions are taken untested.

        They are for a blank network, until real probes begin.
        """
        return self._task.defaults.explores and not self.state.probe_steps

    def _explore(self, horizon: int) -> list[Episode]:
        """Play the current policy with noise on its actions, and move it to where the model then points."""
        state = self.state
        training = self._training
        is_first = not self.state.rounds
        plants = self.modelling.plants() if self.modelling.has_models else None
        wanted_steps = (
            _RANDOM_STEPS * len(self._variants) if is_first else max(1.0, _DATA_GROWTH * state.exploring_steps)
        )
        played = self._calibration.run_briefly(min(horizon, _RANDOM_STEPS)) if is_first else []
        while len(played) < self.next_episodes() and steps_of(played) < wanted_steps:
            played += self._play(training.search.answer, self.modelling.new_seed(), horizon)
        if plants and (latest := Recording.of(played[-1])):
            self._judge_exploring(plants[-1], latest, horizon)
        state.exploring_steps += steps_of(played)
        state.recordings = with_more(state.recordings, played)
        training.observe(played)
        if not self.modelling.has_models:
            state.doubt = _PATIENCE
            return played
        suggestion = self._suggest(horizon, math.inf)
        if suggestion.gain > _NEGLIGIBLE_GAIN * abs(suggestion.promised):
            training.search.move_to(suggestion.x)
        else:
            state.doubt += _PATIENCE / 2
        return played

    def _judge_exploring(self, plant: Model, real: Recording, horizon: int) -> None:
        """Compare the real episode with what the model promised for the same start and the same action noise."""
        state = self.state
        theta, normaliser = self._training.current()
        total = float(real.rewards.sum())
        only_start = Recording(real.observations[:1], real.actions[:0], real.rewards[:0], False)
        rollout = ModelRollout(plant, self._task.parameterisation, [only_start], horizon)
        promised = rollout.returns(theta[None], normaliser, ActionNoise([real.seed or 0], _ACTION_NOISE))[0, 0]
        self.modelling.note(Promise(self._budget.state.episodes, float(promised), total, False), plant, real)
        if total > state.best_explored:
            state.doubt = state.doubt / 2
            state.best_explored = total
        else:
            state.doubt += _DOUBT_IF_NO_RECORD

    def _try(self, horizon: int) -> list[Episode]:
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
            state.doubt = _PATIENCE
            return played
        plant = self.modelling.plants()[0]
        suggestion = self._suggest(horizon, state.radius)
        size = abs(suggestion.promised) if math.isfinite(suggestion.promised) else 0.0
        if suggestion.gain > _VISIBLE_GAIN * size or (state.doubt and not state.was_right):
            return played + self._challenge(plant, suggestion.x, size, horizon)
        if state.was_right:  # the gain is too small to see in one episode, so a new seed teaches more
            search.move_to(suggestion.x)
        state.doubt += _DOUBT_IF_WRONG if state.probe_steps else _DOUBT_IF_IDLE
        episodes = self._play(search.answer, self.modelling.new_seed(), horizon)
        self._keep_as_references(episodes)
        self._note(plant, episodes, suggestion.promised, on_new_seed=True)
        return played + episodes

    def _challenge(self, plant: Model, x: Array, size: float, horizon: int) -> list[Episode]:
        """Play x on the seed of the current policy's episodes. Take it if it wins, or does as promised."""
        state = self.state
        training = self._training
        goal = self._task.goal
        replay = self.modelling.forecaster(training.current(), [[each] for each in state.references], horizon)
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
            if lead > _VISIBLE_GAIN * size:  # which makes up for one wrong round
                state.doubt = max(0.0, state.doubt - _DOUBT_IF_WRONG)
            else:
                state.doubt += _DOUBT_IF_IDLE
        else:
            state.recordings = with_more(state.recordings, episodes)
            state.radius = max(state.radius / 2, self._largest_radius / _RADIUS_RANGE)
            # A model that was right but for a spec has now seen where that breaks.
            state.doubt += _DOUBT_IF_WRONG / 2 if state.was_right else _DOUBT_IF_WRONG
        return episodes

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
        state.recordings = with_more(state.recordings, episodes)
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
        current = self._training.current()
        starts = [latest_starts(task.parameterisation, own) for own in self.modelling.recordings()]
        predictors = self.modelling.predictors(task.goal.constraints, current.theta)
        cost = ModelCost(task, self.modelling.forecaster(current, starts, horizon), current.theta, predictors)
        return self.modelling.suggest(cost, self._training.search.answer, radius)

    def _play(self, x: Array, seed: int, horizon: int) -> list[Episode]:
        """Play x in each variant."""
        theta = self._task.parameterisation.theta(x)
        normaliser = self._training.normaliser()
        batch = self._budget.batch(theta[None], [seed], normaliser, horizon=horizon, trace=True)
        if self._is_exploring():
            batch = replace(batch, action_noise=_ACTION_NOISE) if self.state.rounds else batch.with_random_actions()
        occasion = f"round {self.state.rounds + 1}"
        return [self._budget.play(occasion, replace(batch, variant=each))[0] for each in self._variants]
