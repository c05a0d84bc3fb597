import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import Drift, assert_same_run, bench_of

import sa_control as sa
from sa_control.core.tuning.checks.confirmation import _errors_to_confirm

RUN = {"seed": 0, "max_steps": 3000, "workers": 1}


class Watched(gym.Wrapper):
    def __init__(self, env, seeds, steps):
        super().__init__(env)
        self.seeds, self.steps = seeds, steps

    def reset(self, *, seed=None, options=None):
        self.seeds.append(seed)
        return self.env.reset(seed=seed)

    def step(self, action):
        self.steps.append(1)
        return self.env.step(action)


class Noise(gym.Env):
    """The return depends on the seed and the action, and averages zero for every action."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.seed = seed
        return np.zeros(1), {}

    def step(self, action):
        return np.zeros(1), np.random.default_rng([self.seed, *action.view(np.uint64)]).normal(), True, False, {}


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp", "1spsa"])
def test_cartpole_is_solved_in_plain_gymnasium(algo, capfd):
    result, env, returns = sa.tune("CartPole-v1", algo, seed=0), gym.make("CartPole-v1"), []
    for seed in range(20):
        (observation, _), over = env.reset(seed=seed), False
        returns.append(0)
        while not over:
            observation, reward, terminated, truncated, _ = env.step(result.policy(observation))
            returns[-1], over = returns[-1] + reward, terminated or truncated
    assert np.mean(returns) >= 475 and result.stop_reason == "target"
    assert capfd.readouterr() == ("", "") and not list(Path().iterdir())


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp", "1spsa"])
def test_units_of_rewards_and_observations_do_not_matter(algo):
    def rescaled():
        env = gym.wrappers.TransformReward(gym.make("Drift-v0"), lambda reward: 1e-4 * reward + 3)
        return gym.wrappers.TransformObservation(env, lambda seen: seen * [1e4, 1e-5], env.observation_space)

    assert sa.tune(rescaled, algo, **RUN).theta == pytest.approx(sa.tune("Drift-v0", algo, **RUN).theta, abs=1e-4)


def test_everything_is_counted_and_the_score_uses_fresh_seeds():
    seeds, steps = [], []
    result = sa.tune(lambda: Watched(gym.make("CartPole-v1"), seeds, steps), seed=0, workers=1)
    assert (len(steps), len(seeds)) == (result.steps + result.score_steps, result.episodes + result.closing_episodes)
    assert not set(seeds[: result.episodes]) & set(seeds[result.episodes :])


@pytest.mark.parametrize(("paired", "distinct"), [(None, 1), (False, 6)])
def test_the_probes_of_an_update_share_a_seed(paired, distinct):
    seeds = []
    with sa.Tuner(Watched(gym.make("Drift-v0"), seeds, []), "1rdsa-perm-dp", seed=0, paired=paired) as tuner:
        tuner.step(), tuner.step()
    assert len(set(seeds[-6:])) == distinct and len(set(seeds[-12:])) == 2 * distinct


def test_noise_is_never_taken_for_a_result():
    results = [sa.tune(Noise, seed=seed, max_episodes=300, target=0.4, workers=1) for seed in range(20)]
    assert {result.stop_reason for result in results} == {"max_episodes"}
    assert abs(np.mean([result.mean_return for result in results])) < 3 * results[0].standard_error / np.sqrt(20)


def test_a_few_lucky_episodes_that_hide_the_spread_confirm_no_target():
    class Luck(Noise):
        def step(self, action):
            return np.zeros(1), np.random.default_rng(self.seed).normal(), True, False, {}

    # On this seed a short confirmation leads by three of its own standard errors.
    assert sa.tune(Luck, seed=150, max_episodes=300, target=0.3, workers=1).stop_reason == "max_episodes"


@pytest.mark.parametrize("seeds", [8, 16, 100, 400])
def test_the_lead_that_confirms_is_students(seeds):
    assert _errors_to_confirm(seeds) == pytest.approx(stats.t.isf(stats.norm.sf(3), seeds - 1), rel=0.01)


def test_the_best_policy_is_handed_over_after_a_collapse():
    class Turncoat(Drift):
        """Late in the run it lies to the probes."""

        lies = False

        def reset(self, *, seed=None, options=None):
            self.sign = -1 if Turncoat.lies and seed < 2**29 else 1
            return super().reset(seed=seed)

        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, self.sign * reward, *rest

    def turn(tuner):
        Turncoat.lies = tuner.steps > 10_000

    tuner = sa.Tuner(Turncoat, seed=0, max_steps=20_000, max_episode_steps=20, callback=turn, workers=1, restarts=False)
    result = tuner.run()
    assert result.mean_return > -40 and result.history["mean_return"].iloc[-10:].abs().mean() > 200
    assert np.array_equal(tuner.policy.theta, result.theta)


def test_every_way_to_stop():
    by_steps = sa.tune("Drift-v0", **RUN)
    assert by_steps.stop_reason == "max_steps" and by_steps.history["steps"].iloc[-2] < 3000 <= by_steps.steps
    assert 80 < sa.tune("Drift-v0", seed=0, max_episodes=100).episodes <= 100
    assert sa.tune("Drift-v0", max_seconds=0.2).stop_reason == "max_seconds"
    asked = sa.tune("Drift-v0", callback=lambda tuner: tuner.updates == 3)
    assert (asked.stop_reason, len(asked.history)) == ("callback", 3)
    assert any("default budget" in note for note in asked.notes)


def test_watching_and_neighbours_change_nothing():
    alone = [sa.tune("Drift-v0", **RUN), sa.tune("CartPole-v1", "2spsa", target="none", **RUN)]
    states = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    other = sa.Tuner("CartPole-v1", "2spsa", target="none", **RUN)

    def meddle(tuner):
        tuner.policy(np.zeros(2)), tuner.history
        if other.updates < 5:
            other.step()

    assert_same_run(alone[0], sa.tune("Drift-v0", callback=meddle, out="run", **RUN))
    assert_same_run(alone[1], other.run())
    assert states == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


def test_an_unseeded_run_records_its_seed():
    first = sa.tune("Drift-v0", max_steps=500)
    assert_same_run(first, sa.tune("Drift-v0", max_steps=500, seed=first.seed))
    assert first.seed != sa.tune("Drift-v0", max_steps=500).seed


def test_id_function_and_instance_agree():
    by_id, instance = sa.tune("Drift-v0", **RUN), gym.make("Drift-v0")
    assert_same_run(by_id, sa.tune(instance, **RUN))
    assert_same_run(by_id, sa.tune(lambda: instance, **RUN))
    assert_same_run(by_id, sa.tune(Drift, max_episode_steps=20, **RUN))


def test_warnings_about_the_environment():
    class Unseeded(Drift):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    with pytest.warns(UserWarning, match="pairing"):
        sa.tune(Unseeded, max_episode_steps=20, **RUN)
    with pytest.warns(UserWarning, match="capped|cap of 1,000"):
        cliff = next(name for name in gym.registry if name.startswith("CliffWalking-"))
        sa.tune(cliff, score_episodes=1, **RUN | {"max_steps": 20_000})
    with pytest.warns(UserWarning, match="no signal"):
        sa.tune(lambda: gym.wrappers.TransformReward(gym.make("Drift-v0"), lambda _: 0.0), **RUN)


@pytest.mark.filterwarnings("error")
def test_an_environment_on_a_shared_generator_is_played_one_at_a_time():
    shared = random.Random()

    class Global(Drift):
        def reset(self, *, seed=None, options=None):
            shared.seed(seed)
            return super().reset(seed=seed)

        def step(self, action):
            return super().step(action + shared.random())

    assert np.array_equal(
        *(sa.tune(Global, max_episode_steps=20, lockstep=width, **RUN).history["mean_return"][:9] for width in (1, 16))
    )


@pytest.mark.parametrize("algo", ["auto", "1rdsa-perm-dp"])
def test_training_is_shaped_and_scores_are_not(algo):
    class Paid(Drift):
        def step(self, action):
            observation, reward, *rest, _ = super().step(action)
            return observation, 100 + 1 / (1 - reward), *rest, {"reward_survive": 100}

    def run(**settings):
        return sa.tune(
            Paid, algo, seed=0, max_steps=40_000, max_episode_steps=800, score_episodes=2, workers=1, **settings
        )

    shaped, plain = run(), run(episode_length="full", survival_bonus="keep")
    assert shaped.history["episode_length"].median() < 800 == plain.history["episode_length"].min()
    assert (
        shaped.history["training_return"].max()
        < 800
        < 80_000
        < min(shaped.mean_return, *plain.history["training_return"])
    )


def test_a_bonus_that_is_the_only_signal_is_kept():
    history = sa.tune("InvertedPendulum-v5", **RUN).history
    assert history["training_return"].to_numpy() == pytest.approx(history["mean_return"])


@pytest.mark.parametrize(("given", "form"), [({}, "subspace of 3"), ({"block": 5}, "22 blocks")])
def test_the_lexicographic_cycle_runs_a_large_policy(given, form):
    result = sa.tune("HalfCheetah-v5", "2rdsa-lex-dp", score_episodes=1, **RUN | {"max_steps": 11_000} | given)
    assert len(result.theta) == 108 and result.history["step_length"].all() and form in " ".join(result.notes)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_steps": 0}, "max_steps"),
        ({"max_seconds": float("nan")}, "max_seconds"),
        ({"workers": -1}, "workers"),
        ({"seed": 1.5}, "seed"),
        ({"max_step": 5}, "Did you mean 'max_steps'"),
        ({"algo": "2sg"}, "gradients"),
        ({"policy": "mlp:0"}, "mlp:16"),
        ({"policy": "linaer"}, "Did you mean 'linear'"),
        ({"env_kwargs": {"colour": 1}}, "colour"),
        ({"step_size": 1}, "does not apply to auto"),
        ({"policy_kwargs": {"dt": 1}}, "ready controllers"),
        ({"algo": "2rdsa-lex-dp", "policy": "mlp:2", "cycle": "full", "max_steps": 1000}, "39,367"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(settings, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune("Drift-v0", out="run", **settings)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("given", "length"), [({}, 200), ({"episode_length": 50}, 50)])
def test_episodes_are_whole_after_a_stall_unless_their_length_was_given(given, length):
    with sa.Tuner("Pendulum-v1", seed=0, workers=1, **given) as tuner:
        assert tuner.step()["episode_length"] < 200
        bench_of(tuner).training.search.state.usual.stalls.count = 1
        assert tuner.step()["episode_length"] == length
