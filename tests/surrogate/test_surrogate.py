import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import LAGS, AnySpaces, Point, assert_same_run, bench_of

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.app.tuner import run_of
from sa_control.models import controller_rounds
from sa_control.models.model_rollout import ModelRollout
from sa_control.models.plant_model import PlantModel
from sa_envs.lqr import LQR

RUN = {"seed": 0, "surrogate": True, "workers": 1}


@pytest.mark.parametrize("form", ["regression", "linear"])
def test_a_model_repeats_what_was_played_and_predicts_other_gains(form):
    with sa.Tuner("SA/Plant-v0", env_kwargs={**LAGS, "sensor_noise": 0.01}, **RUN) as tuner:
        for _ in range(3):
            tuner.step()
        run = run_of(tuner)
        state, model = run.strategy.rounds.state, run.task.parameterisation
        plant = PlantModel(model.spaces, state.recordings, np.random.default_rng(0), form)
        thetas = tuner.policy.theta * np.array([[1, 1, 1], [0.5, 1.3, 0.4]])
        imagined = ModelRollout(plant, model, [state.references[0]], 100).play(thetas).returns[:, 0]
        real = [
            each.total for each in run.budget.play("", run.budget.batch(thetas, [state.references[0].seed] * 2, None))
        ]
    assert imagined[0] == pytest.approx(real[0], rel=1e-6) and imagined[1] == pytest.approx(real[1], rel=0.05)
    assert real[1] < 1.2 * real[0]


def test_ten_episodes_tune_a_pid_and_every_one_is_counted():
    resets, start = [], {"kp": 0.2, "ki": 0.03, "kd": 0.1}

    class Counted(gym.Wrapper):
        def reset(self, **how):
            resets.append(1)
            return super().reset(**how)

    result = sa.tune(lambda: Counted(gym.make("SA/Process-v0")), policy_kwargs=start, max_episodes=10, **RUN)
    assert (
        len(resets) == result.episodes + result.closing_episodes <= 10 + 4 + 4
    )  # with the scores, and two pulses each
    assert result.surrogate.imagined_episodes > 1000
    assert result.parameters == pytest.approx({"kp": 1.82, "ki": 0.35, "kd": 1.25}, rel=0.35)
    gains = np.log([list(start.values()), *result.history[list(start)].to_numpy()])
    assert np.abs(np.diff(gains, axis=0)).max() <= 1.5 + 1e-9


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp"])
def test_lqr(algo):
    plant, result = LQR(), sa.tune("SA/LQR-v0", algo, max_episodes=16 if algo == "auto" else 8, **RUN)
    assert plant.expected_cost(result.parameters["K"]) < (1.02 if algo == "auto" else 1.3) * plant.expected_cost(
        plant.optimal_gain
    )


def test_cartpole_in_a_few_hundred_steps():
    with sa.Tuner("CartPole-v1", **RUN) as tuner:
        while tuner.steps < 250 and sa.evaluate(tuner.policy).mean_return <= 400:
            tuner.step()
        assert tuner.steps < 250


@pytest.mark.parametrize("policy", ["linear", sa.Controller(lambda k: lambda _: [k, k], k=sa.Parameter(0.1))])
def test_a_plant_that_shows_only_noise_is_still_tuned(policy):
    class Blind(Point):
        def observe(self):
            return self.np_random.normal(size=2)

        def reward(self):
            return super().reward() if self.t == 19 else 0.0  # at the last step it would be modelled

    result = sa.tune(Blind, policy=policy, env_kwargs={"goal": (3, 3)}, max_episode_steps=20, max_episodes=500, **RUN)
    assert result.mean_return > -2.5
    assert policy == "linear" or result.surrogate.probe_share > 0.5  # a network's model learns what its actions earn


@pytest.mark.parametrize("settings", [{"env": "Point-v0"}, {"env": "SA/Plant-v0", "env_kwargs": LAGS}])
def test_workers_and_resuming_change_nothing(settings):
    settings = {**RUN, **settings}
    sa.tune(max_steps=250, out="run", **settings)
    tuner = sa.Tuner(resume="run", max_steps=600, workers=2)
    assert_same_run(tuner.run(), sa.tune(max_steps=600, **settings))
    with np.load("run/recorded_steps.npz", allow_pickle=False) as steps:
        assert len(steps["reward"]) == len(steps["observation"]) == bench_of(tuner).training.state.steps >= 400


def test_failing_episodes_and_a_plant_that_never_repeats():
    result = sa.tune("Drift-v0", env_kwargs={"fault": "raise", "every": 2}, on_error="worst", max_steps=400, **RUN)
    assert result.failures and np.isfinite(result.theta).all()

    class Rig(Point):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    sa.tune(Rig, max_steps=100, out="run", **RUN)
    assert sa.tune(Rig, resume="run", max_steps=120).steps >= 120


def test_any_space_of_fixed_size_is_taken_and_others_are_said():
    observation = spaces.Dict(
        a=spaces.Discrete(3, start=1), b=spaces.Tuple([spaces.Box(-1, 1, (2, 1)), spaces.MultiBinary(2)])
    )
    action = spaces.Tuple([spaces.Discrete(4), spaces.Box(0, 1, (1,))])
    assert sa.tune(lambda: AnySpaces(observation, action), max_episodes=40, **RUN).surrogate.imagined_steps
    own = sa.Controller(lambda k: lambda _: [k], k=sa.Parameter(0.1))
    result = sa.tune(lambda: AnySpaces(spaces.Text(3), spaces.Box(0, 1, (1,))), policy=own, max_episodes=20, **RUN)
    assert result.surrogate is None and any("without a surrogate" in note for note in result.notes)


def test_the_recorded_steps_are_capped(monkeypatch):
    monkeypatch.setattr(controller_rounds, "MOST_RECORDED_STEPS", 250)
    with sa.Tuner("SA/Plant-v0", env_kwargs=LAGS, **RUN) as tuner:
        tuner.step(), tuner.step()
        assert tuner.steps >= 300 and [
            len(each.rewards) for each in run_of(tuner).strategy.rounds.state.recordings
        ] == [
            100,
            100,
        ]


def test_specs_and_the_limit_on_ms_hold_in_every_variant():
    plant = {"num": [2], "den": [30, 13, 1], "dead_time": 2, "dt": 1, "duration": 160}
    variants = {"low": {"gain": 0.8}, "high": {"gain": 1.2}}
    job = {"env_kwargs": plant, "variants": variants, "specs": ["overshoot <= 0.03"], "max_sensitivity": 1.5}
    result = sa.tune("SA/Plant-v1", **job, max_episodes=12, **RUN)
    assert result.specs_met and not result.surrogate.probe_share
    assert result.specs.query("variant == 'high'")["value"].tolist() == pytest.approx([0.03, 1.5], rel=0.2)


def test_a_model_that_is_of_no_use_leaves_nearly_all_the_steps_to_real_probes():
    class Blind(Point):
        def observe(self):
            return self.np_random.normal(size=2)

        def reward(self):
            return super().reward() if self.t == 19 else 0.0  # at the last step it would be modelled

    law = sa.Controller(lambda a, b: lambda _: [a, b], a=sa.Parameter(0.1), b=sa.Parameter(0.1))
    result = sa.tune(Blind, policy=law, env_kwargs={"goal": (3, 3)}, max_episode_steps=20, max_episodes=200, **RUN)
    assert result.surrogate.probe_share > 0.9 and result.mean_return > -2.5


def test_the_evidence_is_shown(capfd):
    assert (
        main(["tune", "--env", "SA/Process-v0", "--surrogate", "--max-episodes", "3", "--seed", "0", "--out", "run"])
        == 0
    )
    assert all(
        words in capfd.readouterr().out + sa.report("run").read_text()
        for words in ("Imagined", "not fitted to", "promises")
    )


@pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
def test_a_pid_whose_start_is_unstable_ends_as_well_as_from_a_stable_one():
    plants = ({"num": [gain], "den": [30, 13, 1], "dead_time": 2} for gain in (2, 200, 1000))
    stable, *others = (sa.tune("SA/Plant-v1", env_kwargs=each, max_episodes=10, **RUN) for each in plants)
    for result in others:
        assert result.specs_met and result.mean_return == pytest.approx(stable.mean_return, rel=0.03)


def test_a_refused_budget_says_that_the_surrogate_was_dropped():
    plant = {"A": -np.eye(5) / 10, "B": np.eye(5) / 10, "dead_time": 2, "dt": 1, "duration": 120}
    with pytest.raises(sa.UsageError, match="Raise max_episodes .* without a surrogate, since"):
        sa.Tuner("SA/Plant-v1", env_kwargs=plant, max_episodes=10, **RUN)
