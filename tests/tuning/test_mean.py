"""A run climbs the mean, says what its score may miss, and hands back no less than it had."""

import re

import gymnasium as gym
import numpy as np
import pytest
from support import assert_same_run, bench_of

import sa_control as sa
from sa_control.core.policies.parameterisation import Candidate

RUN = {"workers": 1, "max_episode_steps": 1}


def box(size, low=-1.0, high=1.0, dtype=np.float64):
    return gym.spaces.Box(low, high, (size,), dtype)


class OneStep(gym.Env):
    """`reward(action, observation, rng)` is the whole episode."""

    def __init__(self, reward, features=1, actions=None):
        self.reward, self.observation_space, self.action_space = reward, box(features), actions or box(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.uniform(-1, 1, self.observation_space.shape)
        return self.seen, {}

    def step(self, action):
        return self.seen, float(self.reward(action[0], self.seen, self.np_random)), True, False, {}


def gamble():
    """The stake earns 1 − 5·stake on average, so 0.1 is best, where the median wants 1."""
    return OneStep(lambda stake, _, rng: stake - 100 * (rng.random() < stake**2 / 20), actions=box(1, 0.0))


def mean_of_gamble(policy):
    stakes = np.array([policy(np.array([seen]))[0] for seen in np.linspace(-1, 1, 41)])
    return np.mean(stakes - 5 * stakes**2)


pytestmark = pytest.mark.filterwarnings("ignore:The signal was lost")


@pytest.mark.parametrize("algo", ["auto", "1spsa"])
def test_a_rare_large_loss_is_weighed_and_the_score_says_so(algo):
    results = [sa.tune(gamble, algo, seed=seed, max_episodes=4000, **RUN) for seed in range(3)]
    assert np.median([mean_of_gamble(each.policy) for each in results]) > -0.355  # nine tenths from −4 to 0.05
    for each in results:
        assert abs(each.mean_return - mean_of_gamble(each.policy)) < 3 * each.standard_error
        assert each.score_episodes > 500 and re.search("rare losses of about (9|10)", " ".join(each.notes))


def test_rare_losses_do_not_kick_a_weight_about():
    weights = [sa.tune(gamble, seed=seed, max_episodes=2500, score_episodes=0, **RUN).theta[0] for seed in (0, 5)]
    assert np.abs(weights).max() < 0.2  # the observation does not matter


def test_a_run_that_has_turned_to_the_mean_resumes_exactly():
    whole = sa.tune(gamble, seed=0, max_episodes=2500, **RUN)
    assert "not best on average" in " ".join(whole.notes)
    sa.tune(gamble, seed=0, max_episodes=2500, out="run", callback=lambda tuner: tuner.updates == 250, **RUN)
    assert_same_run(sa.tune(gamble, resume="run"), whole)


def test_rare_losses_allow_no_plateau_and_no_target_that_only_the_usual_episode_reaches():
    with sa.Tuner(gamble, seed=0, max_episodes=3000, stop_at_plateau=True, target=0.08, **RUN) as tuner:
        while not bench_of(tuner).training.search.rare_loss():
            tuner.step()
        assert tuner.run().stop_reason == "max_episodes"


def test_a_blank_network_is_handed_back_if_tuning_made_it_worse():
    def hopeless():
        return OneStep(lambda action, seen, _: -((action - seen[0]) ** 2), features=60)

    result = sa.tune(hopeless, seed=0, max_episodes=250, **RUN)
    assert result.history["step_length"].all() and not result.theta.any() and result.start_return is None
    assert "the start is handed back" in " ".join(result.notes)


def test_the_best_policy_of_the_checks_meets_the_latest_on_more_seeds():
    def env():
        return OneStep(lambda action, _, rng: -((action - 0.5) ** 2) + 0.2 * action * rng.normal())

    with sa.Tuner(env, seed=0, max_episodes=5000, callback=lambda _: True, **RUN) as tuner:
        bench = bench_of(tuner)
        for _ in range(60):
            tuner.step()
        best = Candidate(np.array([0.0, 0.5]), bench.training.normaliser())
        bench.best.keep(best)
        bench.training.search.move_to(np.array([0.0, 1.0]))  # an action of 0.2
        assert np.array_equal(tuner.run().theta, best.theta)


class Jams(gym.Env):
    """Every episode starts alike, and one in five meets a fault."""

    observation_space = action_space = box(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1), {}

    def step(self, action):
        return np.zeros(1), -((action[0] - 0.4) ** 2) - 50 * (self.np_random.random() < 0.2), True, False, {}


@pytest.mark.parametrize("settings", [{}, {"algo": "2rdsa-perm-dp", "step_size": 0.1}])
def test_two_equal_episodes_are_not_taken_for_no_noise(settings):
    results = [sa.tune(Jams, seed=seed, max_episodes=500, **settings, **RUN) for seed in range(8)]
    assert all(each.score_episodes >= 10 and abs(each.mean_return + 10) < 3 * each.standard_error for each in results)


def test_an_action_range_far_wider_than_the_useful_one():
    def shop():
        def profit(order, seen, _):
            demand = 100 + 50 * seen[0]
            return min(order, demand) - 0.4 * order - 0.01 * max(0, order - demand) ** 2

        return OneStep(profit, actions=box(1, 0.0, 3000.0))

    assert all(sa.tune(shop, seed=seed, max_episodes=2500, **RUN).mean_return > 50 for seed in range(3))  # of 60


@pytest.mark.parametrize("policy", ["linear", sa.Controller(lambda k: lambda seen: [k], k=sa.Parameter(0.1))])
def test_a_signal_that_is_lost_later_is_reported(policy):
    resets = []

    def fading(action, *_):
        resets.append(action)
        return action if len(resets) < 100 else 0.0

    with pytest.warns(sa.TuningWarning, match="signal was lost: in 2. "):
        sa.tune(OneStep(fading), policy=policy, seed=0, max_episodes=400, **RUN)


def test_the_share_of_clipped_actions_is_given_where_that_is_the_cause():
    law = sa.Controller(lambda k: lambda seen: [5 + np.tanh(k)], k=sa.Parameter(0.1))
    with pytest.warns(sa.TuningWarning, match="no signal.* 100% of the actions were clipped"):
        sa.tune(OneStep(lambda action, *_: action), policy=law, seed=0, max_episodes=200, **RUN)


class Extra(gym.Wrapper):
    """Adds `extra(x)` as a second feature."""

    def __init__(self, extra, space):
        super().__init__(OneStep(lambda action, seen, _: -((action - seen[0]) ** 2)))
        self.extra, self.observation_space = extra, space

    def seen(self, observation):
        x = observation.astype(self.observation_space.dtype)
        return np.append(x, self.extra(x)).astype(x.dtype)

    def reset(self, **arguments):
        return self.seen(self.env.reset(**arguments)[0]), {}

    def step(self, action):
        observation, *rest = self.env.step(action)
        return self.seen(observation), *rest


def one(x):
    return np.sin(x) ** 2 + np.cos(x) ** 2


@pytest.mark.parametrize(
    ("extra", "space", "is_ignored"),
    [
        (lambda x: one(x) - 1, box(2), True),
        (lambda x: one(x) - 1, box(2, -np.inf, np.inf), True),
        (lambda x: one(x) - 1, box(2, dtype=np.float32), True),
        (lambda x: 9.81 * one(x), box(2, -np.inf, np.inf, np.float32), True),
        (lambda x: 1e-9 * x**3, box(2), False),
        (lambda x: 1e-9 * x**3, box(2, -np.inf, np.inf, np.float32), False),
        (lambda x: 1e-15 * x**3, gym.spaces.Box(np.array([-1, -1e-15]), np.array([1, 1e-15]), dtype=float), False),
    ],
)
def test_the_normaliser_tells_rounding_from_a_small_signal(extra, space, is_ignored):
    with sa.Tuner(Extra(extra, space), seed=0, **RUN) as tuner:
        for _ in range(30):
            tuner.step()
        assert (bench_of(tuner).training.normaliser().gain == 0).tolist() == [False, is_ignored]
        assert ("ignores 1 feature" in " ".join(tuner.notes)) is is_ignored


@pytest.mark.parametrize("policy", ["linear", "mlp:4"])
def test_a_feature_that_was_constant_in_the_first_stage_is_learnt_in_the_second(policy):
    class Goal(OneStep):
        def __init__(self, spread):
            super().__init__(lambda action, seen, _: -((action - seen.sum() / 2) ** 2), features=2)
            self.spread = spread

        def reset(self, **arguments):
            self.seen = super().reset(**arguments)[0] * [1, self.spread]
            return self.seen, {}

    first = sa.tune(Goal(0), policy=policy, seed=0, max_episodes=600, **RUN)
    with sa.Tuner(Goal(1), init=first.policy, seed=0, max_episodes=2500, **RUN) as tuner:
        assert tuner.policy(np.array([0.3, 0.9])) == first.policy(np.array([0.3, 0.9]))
        second = tuner.run()
    assert second.start_return < -0.05 and second.mean_return > -0.02


def test_a_neighbour_that_keeps_a_spec_comes_before_the_start():
    class Limited(OneStep):
        def step(self, action):
            return *super().step(action)[:4], {"level": action[0]}

    env = Limited(lambda action, *_: action)
    with sa.Tuner(env, seed=0, specs="level <= 0.5", callback=lambda _: True, **RUN) as tuner:
        tuner.step()
        bench = bench_of(tuner)
        bench.training.search.move_to(np.array([0.0, 3.0]))  # an action of 0.6
        bench.training.state.penalty.feasible = []
        result = tuner.run()
    assert result.specs_met and result.mean_return > 0.3
