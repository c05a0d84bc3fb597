"""The owner of the best policy, on a plant whose return is θ[0] plus the seed's luck times θ[1]."""

import gymnasium as gym
import numpy as np
import pytest
from support import bench_of

import sa_control as sa
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.budget import Limits


class Dial(gym.Env):
    observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    metadata = {"policy": "constant"}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(2), {}

    def step(self, action):
        return np.zeros(2), action[0] + action[1] * self.np_random.normal(), True, False, {"level": action[0]}


def policy(level, luck=0.0):
    return Candidate(np.array([level, luck], dtype=float), None)


@pytest.fixture
def bench():
    with sa.Tuner(Dial, seed=0, workers=1, max_episode_steps=1, specs="level <= 500") as tuner:
        yield bench_of(tuner)


def test_the_winner_of_a_check_is_kept_and_a_tie_goes_to_the_challenger(bench):
    good, worse, alike = policy(5), policy(4), policy(5)
    for challenger, winner in ((good, good), (worse, good), (policy(501), good), (alike, alike)):
        bench.best.check(challenger, 3, training_steps=0)
        assert bench.best.state.policy is winner


def test_the_best_policy_plays_no_seed_twice(bench):
    bench.best.check(policy(5), 3, training_steps=0)
    before, announced = bench.budget.state.episodes, bench.best.episodes_for(5)
    bench.best.check(policy(4), 5, training_steps=0)
    assert bench.budget.state.episodes - before == announced == 5 + 2


def test_without_another_check_the_latest_policy_is_handed_over_unless_it_has_clearly_lost(bench):
    good, latest = policy(5), policy(6)
    bench.best.check(good, 10, training_steps=0)
    assert bench.best.choose(latest) is latest
    luck = bench.budget.scores("", policy(0, 1), bench.best._seeds.seeds(0, 10)).returns.mean()
    bench.best.check(policy(4.99 - luck, 1), 10, training_steps=0)  # behind, but well within the noise
    assert bench.best.state.policy is good and bench.best.choose(latest) is latest
    bench.best.check(policy(4), 10, training_steps=0)
    assert bench.best.choose(latest) is good


def test_a_preferred_policy_stands_and_inherits_no_scores(bench):
    bench.best.check(policy(5), 3, training_steps=0)
    bench.best.prefer(confirmed := policy(2))
    assert bench.best.choose(policy(9)) is confirmed and bench.best.scores(3).returns.mean() == 2


@pytest.mark.parametrize("limits", [Limits(episodes=5), Limits(steps=5)])
@pytest.mark.parametrize("level", [-1, 1])
def test_the_last_check_takes_what_the_budget_holds(bench, limits, level):
    bench.budget.limits, start, challenger = limits, bench.best.state.policy, policy(level)
    assert bench.best.last_check(challenger, 1000, 1.0) is (challenger if level > 0 else start)
    assert bench.budget.state.episodes in (4, 5)


def test_with_no_budget_left_the_last_check_is_the_latest_one(bench):
    bench.best.check(good := policy(5), 3, training_steps=0)
    bench.best.check(policy(4), 3, training_steps=0)
    bench.budget.limits = Limits(episodes=bench.budget.state.episodes)
    assert bench.best.last_check(policy(9), 1000, 1.0) is good


def test_checks_take_a_twentieth_of_the_steps_and_grow_further_apart(bench):
    assert [bench.best.due(steps, 1.0) for steps in (100, 200, 10**6)] == [0, 5, 100]  # the start must play too
    bench.best.check(policy(1), 5, training_steps=1000)
    assert [bench.best.due(steps, 1.0) for steps in (1199, 1200)] == [0, (60 - 10 + 5) // 2]


def test_a_plateau_is_three_checks_over_half_the_run_without_a_gain_that_matters(bench):
    def plateaus(*levels, seeds):
        return [bench.best.check(policy(level), seeds, 0) and bench.best.has_plateaued() for level in levels]

    assert plateaus(100, 100.2, 100.4, 99, seeds=10) == [False, False, False, True]
    assert plateaus(100.6, seeds=10) == [False]  # small gains add up
    assert plateaus(*[100] * 6, seeds=10) == [False] * 5 + [True]


def test_policies_are_ranked_by_specs_and_then_by_return(bench):
    ranked = bench.best.ranked([policy(level) for level in (900, 1, 600, 3)])
    assert [each.theta[0] for each in ranked] == [3, 1, 600, 900]


def test_the_confirmed_policy_is_handed_over_whatever_has_led_before():
    def let_a_poor_policy_lead(tuner):
        bench_of(tuner).best.prefer(policy(1))

    assert sa.tune(Dial, seed=0, workers=1, target=5, callback=let_a_poor_policy_lead).theta[0] >= 5
