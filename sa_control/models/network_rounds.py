"""Rounds for a network. It explores on its own at first, and later offers its points to the search with real probes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.policies.normaliser import Moments
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode, steps_of
from sa_control.core.tuning.probes.training import with_observations
from sa_control.core.tuning.progress import mean
from sa_control.core.tuning.workbench import Workbench
from sa_control.models.network_modelling import NetworkModelling, NetworkModellingState
from sa_control.models.obstacles import entries_of
from sa_control.models.pace import MOST_STEPS, SHORT_EPISODE, Pace
from sa_control.models.recordings import Recording
from sa_control.models.rounds import Rounds

_RANDOM_STEPS = 100  # the first steps, whose actions are random; enough for a first linear model
_RANDOM_EPISODES = 7  # at most, so that a small budget of episodes holds them
# Of random actions' size, in turns: much to show what actions do, and little to show how the policy fares.
_ACTION_NOISES = (0.3, 0.1, 0.2, 0.03)
_GENTLER_WITH_INIT = 4  # a policy that already works is disturbed that much less
_TELLING_STEPS = 2_000  # of a round, from which its test counts in full
_MERIT_OF_A_GAIN, _MERIT_OF_NONE = 0.3, -0.9  # so a model that gains only by chance loses its share


@dataclass
class NetworkRoundsState(NetworkModellingState):
    """The model's own network, until it joins the real probes' search."""

    x: Array | None = None  # None before the first round, and once it has joined
    moments: Moments | None = None  # of its observations
    first_moments: Moments | None = None  # of calibration's, from which the probes start as a plain run does
    is_scouting: bool = False  # the wide search's network plays in its place
    is_latest: bool = False  # a round has made the latest update
    steps: int = 0  # of the rounds
    episode_length: float = 0.0  # in the latest one
    best_return: float = -math.inf  # of a round's new episodes, over their first steps
    reference_noise: float = 0.0
    patience: float = 1.0  # the probes' steps for each of the rounds', at which the two networks next meet


class NetworkRounds(Rounds):
    """A blank network has nothing to lose, so the model's suggestions are taken untested while it is on its own.

    Real probes begin as a plain run does. Once they have had as many steps, the two networks meet, and one goes on.
    """

    state: NetworkRoundsState
    modelling: NetworkModelling

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._best = bench.best
        self.state = NetworkRoundsState(math.inf)
        self.modelling = NetworkModelling(bench.task, bench.budget.dispatcher, self.state)

    def play(self) -> float:
        state = self.state
        training = self._training
        before = self._budget.state.snapshot()
        if not state.rounds and self._task.defaults.explores:
            state.x = training.search.answer
        x = training.search.answer if state.x is None else state.x
        horizon = int(self.next_length())
        if not self.modelling.has_models and state.x is None:
            played, merit = self._first_episodes(), 0.0
            self.modelling.record(played)
            training.observe(played)
        elif self._is_an_offer():
            played, merit = self._offer(horizon)
        else:
            played, merit = self._explore(horizon)
            merit *= self._weight_of_a_test(steps_of(played) / len(self._variants))
        state.rounds += 1
        state.is_latest = True
        state.steps += steps_of(played)
        state.episode_length = steps_of(played) / len(played)
        step_length = length((training.search.answer if state.x is None else state.x) - x)
        training.end_update(played, horizon, before, step_length=step_length, probe_size=self._probe_size())
        return merit if self.modelling.has_models else -1.0

    def next_episodes(self) -> int:
        if not (self.modelling.has_models and self.state.rounds):
            return len(self._variants) * _RANDOM_EPISODES
        if self._is_an_offer():
            return len(self._variants) * 2 * self._pace().testing_seeds
        return len(self._variants) * (self._pace().new_seeds + self._pace().repeats_a_seed)

    def next_length(self) -> float:
        if not (self.modelling.has_models and self.state.rounds):
            return min(self._task.horizon, _RANDOM_STEPS)
        if self._is_an_offer():
            return self._task.horizon if self._training.penalty.is_active else self._training.truncation.state.length
        return self._pace().cut

    def cannot_wait(self) -> bool:
        state = self.state
        have_caught_up = state.probe_steps >= state.patience * state.steps > 0
        return state.x is not None and have_caught_up and self.modelling.has_models

    def played_apart(self) -> Candidate | None:
        return self._own() if self.state.x is not None and self.state.is_latest else None

    def calibrated(self, episodes: list[Episode]) -> None:
        """Calibration's actions are random, so where it comes first, the model begins with those steps."""
        state = self.state
        state.first_moments = with_observations(None, episodes)
        if self._task.defaults.explores and not state.rounds:
            self.modelling.record(episodes)

    def before_probes(self) -> None:
        state = self.state
        if state.x is not None and not state.probe_steps:
            self._best.prefer(self._own())
            self._training.search.move_to(self._training.search.problem.start)
            self._training.state.moments = state.first_moments

    def after_probes(self) -> None:
        super().after_probes()
        self.state.is_latest = False
        if self.state.x is None:
            played = self._training.played
            self.modelling.record(played[:: 1 + steps_of(played) // MOST_STEPS])

    def _is_an_offer(self) -> bool:
        """Return whether the next round plays against the shared search."""
        return self.state.x is None or self.cannot_wait()

    def _probe_size(self) -> float:
        """Return that of the narrow search, in a real search's coordinates."""
        return self.state.search.narrow_probe * self._task.defaults.search.scale

    def _weight_of_a_test(self, steps: float) -> float:
        """A model that predicts held-out steps well is forgiven while it has few, since more will mend it."""
        return min(1.0, max([steps / _TELLING_STEPS, *(each.error for each in self.modelling.models())]))

    def _own(self) -> Candidate:
        assert self.state.x is not None
        return self._policy(self.state.x, self.state.moments)

    def _policy(self, x: Array, moments: Moments | None) -> Candidate:
        return Candidate(self._task.parameterisation.theta(x), self._task.parameterisation.normaliser(moments))

    def _pace(self) -> Pace:
        state = self.state
        steps = state.steps / len(self._variants)
        entries = entries_of(self._task.parameterisation)
        return Pace(steps, state.episode_length, self._task.horizon, entries, bool(state.references))

    def _first_episodes(self) -> list[Episode]:
        """Play a few steps in each variant: with random actions, unless the network is not blank."""
        state = self.state
        horizon = int(self.next_length())
        played = [] if state.rounds or self._calibration.state.done else self._calibration.run_briefly(horizon)
        start = self._task.start()
        is_blank = self._task.defaults.explores
        while len(played) < self.next_episodes() and (steps_of(played) < _RANDOM_STEPS * len(self._variants)):
            policy = Candidate(0 * start.theta, None) if is_blank else start
            played += self._play(policy, [self.modelling.new_seed()], horizon, 1.0 if is_blank else self._noise())
        return played

    def _explore(self, horizon: int) -> tuple[list[Episode], float]:
        """Play its own network with noise on the actions, and move it to where the model then points."""
        state = self.state
        assert state.x is not None
        merit = 0.0
        if self.modelling.has_models and not state.rounds:  # calibration has played them
            played = [each.episode() for each in state.recordings]
            state.moments = state.first_moments
        else:
            played, merit = self._play_own(horizon) if self.modelling.has_models else (self._first_episodes(), 0.0)
            self.modelling.record(played)
            state.moments = with_observations(state.moments, played)
        if self.modelling.has_models:
            self._move_own()
        if state.probe_steps:
            self._best.prefer(self._own())
        else:
            self._training.search.move_to(state.x)
            self._training.state.moments = state.moments
        return played, merit

    def _move_own(self) -> None:
        state = self.state
        assert state.x is not None
        has_broken_a_spec = any((each.violations > 0).any() for each in state.recordings)
        state.is_scouting = not has_broken_a_spec and all(each.outcomes.is_blind for each in self.modelling.models())
        if state.is_scouting:
            self.modelling.scout(state.moments)
        else:
            state.x = self.modelling.improved(state.x, state.moments)

    def _play_own(self, horizon: int) -> tuple[list[Episode], float]:
        """Play new seeds, and perhaps one of the round before, which shows whether the suggestion has gained."""
        state = self.state
        assert state.x is not None
        scout = state.search.wide
        policy = self._policy(scout, state.moments) if state.is_scouting and scout is not None else self._own()
        played = self._play_new_seeds(policy, horizon)
        self.modelling.note_promise(policy, played[0], horizon, self._budget.state.episodes)
        self._keep_if_best(policy, played)
        merit = 0.0
        again = []
        if state.is_scouting:
            merit = _merit(self._has_gone_further(played))
        elif self._pace().repeats_a_seed:
            short = min(horizon, SHORT_EPISODE)
            again = self._play(policy, [state.references[0].seed or 0], short, state.reference_noise)
            has_gained = self._lead(again, [_cut(each, short) for each in state.references]) > 0
            merit = _merit(has_gained and not self.modelling.is_milked())
        references = [Recording.of(each) for each in played if each.seed == played[0].seed]
        state.references = [] if None in references else [each for each in references if each]
        state.reference_noise = self._noise()
        self.modelling.keep_learnt()
        return again + played, merit

    def _play_new_seeds(self, policy: Candidate, horizon: int) -> list[Episode]:
        """Play the round's steps in a few batches, since a new policy may last far longer than the one before."""
        variants = len(self._variants)
        played: list[Episode] = []
        length = float(horizon)
        while (most := self._pace().new_seeds - len(played) // variants) > 0:
            count = min(most, round((self._pace().new_steps - steps_of(played) / variants) / length))
            if played and count < 1:
                break
            seeds = [self.modelling.new_seed() for _ in range(max(1, count))]
            played += self._play(policy, seeds, horizon, self._noise())
            length = max(1, *(len(each.rewards) for each in played))
        return played

    def _keep_if_best(self, policy: Candidate, played: list[Episode]) -> None:
        """Leave the network that has played best so far to race the untested latest one, if no check has chosen any."""
        state = self.state
        mean_return = mean(
            [-math.inf if each.failure else float(each.rewards[:SHORT_EPISODE].sum()) for each in played]
        )
        if mean_return >= state.best_return and not (state.probe_steps or self._best.state.scores.seeds):
            state.best_return = mean_return
            self._best.keep(policy)

    def _has_gone_further(self, played: list[Episode]) -> bool:
        known = np.concatenate([each.observations for each in self.state.recordings])
        new = np.concatenate([known[:1], *(each.trace.observations for each in played if each.trace)])
        return bool(((new < known.min(axis=0)) | (new > known.max(axis=0))).any())

    def _offer(self, horizon: int) -> tuple[list[Episode], float]:
        """Play the model's point beside the shared search's, which moves there if it loses by enough."""
        state = self.state
        training = self._training
        if state.x is not None:
            x, moments = state.x, state.moments
        else:
            moments = training.state.moments
            x = self.modelling.improved(training.search.answer, moments)
        seeds = [self.modelling.new_seed() for _ in range(self._pace().testing_seeds)]
        noise = min(_ACTION_NOISES)
        policy = self._policy(x, moments)
        offered = self._play(policy, seeds, horizon, noise)
        held = self._play(training.current(), seeds, horizon, noise)
        self.modelling.note_promise(policy, offered[0], horizon, self._budget.state.episodes)
        lead = self._lead(offered, held)
        is_taken = lead > self._least_lead()
        if is_taken:
            training.search.move_to(x)
            training.state.moments = moments
        if state.x is not None:
            self._after_meeting(lead, is_taken)
        self.modelling.keep_learnt()
        self.modelling.record(held + offered)
        return offered + held if lead > 0 else held + offered, _merit(is_taken)

    def _least_lead(self) -> float:
        """Return the lead for which the probes' progress is given up.

        A network that leads by less than the model overpromises was shaped by the model's errors, and may hold the
        probes in a poor optimum. The longer they fail to catch up with it, the less is asked.
        """
        return self.modelling.overpromise() / self.state.patience if self.state.probe_steps else 0.0

    def _after_meeting(self, lead: float, is_taken: bool) -> None:
        """End the model's own network, unless it leads by too little to tell."""
        state = self.state
        if lead > 0 and not is_taken:
            state.patience *= 2
            return
        self._best.keep(self._own())  # it still competes in the checks
        state.x = None
        state.patience = 1.0
        state.references = []
        if is_taken:
            self._training.search.resize_probes(self._probe_size())

    def _lead(self, episodes: list[Episode], others: list[Episode]) -> float:
        """Compare as training does, on the same seeds. A spec or a failure decides before the returns."""
        goal = self._task.goal
        count = len(self._variants)
        scores = [
            goal.scores([[e for e in side if e.variant == v] for v in range(count)]) for side in (episodes, others)
        ]
        gain = goal.compare(scores[0], scores[1]).gain
        if math.isfinite(gain) and not any(each.failure for each in episodes):
            returns = self._training.truncation.returns(episodes + others).reshape(2, count, -1).mean(axis=2)
            own, other = goal.over_variants(returns)
            gain = own - other
        return float(gain)

    def _noise(self) -> float:
        gentler = 1 if self._task.defaults.explores else _GENTLER_WITH_INIT
        return _ACTION_NOISES[(self.state.rounds - 1) % len(_ACTION_NOISES)] / gentler

    def _play(self, policy: Candidate, seeds: list[int], horizon: int, noise: float) -> list[Episode]:
        """Return the episodes of one variant after another."""
        occasion = f"round {self.state.rounds + 1}"
        by_variant = self._budget.episodes_of(occasion, policy, seeds, horizon=horizon, trace=True, action_noise=noise)
        return [each for own in by_variant for each in own]


def _merit(has_gained: bool) -> float:
    return _MERIT_OF_A_GAIN if has_gained else _MERIT_OF_NONE


def _cut(recording: Recording, steps: int) -> Episode:
    """Return an episode as if it had been cut after that many steps, but with the violations of the whole."""
    episode = recording.episode().first(steps)
    return episode._replace(total=float(episode.rewards.sum()))
