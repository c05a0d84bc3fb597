"""What a study sees of a run: the objective, the gains, the estimates, the policy's curve and the metrics."""

import io
import json
from collections import UserList

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from support import Point, assert_same_run, command

import sa_control as sa

POINT = {"env": "support:Point-v0", "seed": 0, "workers": 1}
BOWL = {"env": "SA/Quadratic-v0", "env_kwargs": {"sigma": 0, "dim": 3}, "seed": 0, "workers": 1}


class Reporting(Point):
    def step(self, action):
        *outcome, _ = super().step(action)
        at_the_end = {"is_success": bool(self.x @ self.x < 0.05)} if self.t == 20 else {}
        return *outcome, {"time": self.t, "where": self.x, **at_the_end}


def play(policy, env, seed):
    observation, total, over = env.reset(seed=seed)[0], 0.0, False
    getattr(policy, "reset", lambda seed: None)(seed)
    while not over:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        total, over = total + reward, terminated or truncated
    return total, info


@pytest.mark.parametrize("more", [{}, {"policy": "rnn:3", "stochastic": True}, {"workers": 2}, {"vector": 4}])
def test_the_objective_depends_on_theta_and_the_seed_alone(more):
    with sa.objective("support:Point-v0", seed=0, **more) as J:
        thetas = J.start + np.random.default_rng(0).normal(size=(5, len(J.start)))
        first, steps, episodes = J(thetas, seed=3), J.steps, J.episodes
        assert J(thetas[0]) != J(thetas[0]) and (J.steps - steps, J.episodes - episodes) == (40, 2)
        assert J(thetas[2], seed=3) == first[2] and J(thetas[::-1], seed=np.full(5, 3)).tolist() == first[::-1].tolist()
        by_hand = [play(J.policy(theta), Point(), seed)[0] for seed, theta in enumerate(thetas)]
        assert J(thetas, seed=range(5)) == pytest.approx(by_hand, rel=1e-12)


def test_the_objective_counts_every_step_and_takes_failures_variants_and_init():
    with sa.objective("support:Drift-v0", env_kwargs={"fault": "raise"}, on_error="worst", seed=0) as J:
        assert np.isinf(J([J.start] * 2, seed=[5, 6])).tolist() == [True, False]
    goals = {"near": {"goal": (0, 0)}, "far": {"goal": (3, 3)}}
    with sa.objective("support:Point-v0", variants=goals, aggregate="worst", seed=0) as J:
        assert J(J.start, seed=1) == pytest.approx(play(J.policy(J.start), Point((3, 3)), 1)[0])
    policy = sa.tune(**POINT, max_episodes=100).policy
    with sa.objective(init=policy) as J:
        assert J(J.start, seed=1) == pytest.approx(play(policy, Point(), 1)[0])


def test_the_objective_refuses_mistakes():
    with pytest.raises(sa.UsageError, match="max_steps.* is for tuning"):
        sa.objective("CartPole-v1", max_steps=10)
    with sa.objective("CartPole-v1") as J:
        for words, theta, seed in [("shape", [0.0], 0), ("finite", J.start * np.nan, 0), ("2 seeds", J.start, [1, 2])]:
            with pytest.raises(sa.UsageError, match=words):
                J(theta, seed)


def test_gains_are_functions_of_the_update_counted_from_one():
    job = BOWL | {"algo": "1spsa", "step_size": lambda k: 0.1 / k * (k != 2), "probe_size": lambda k: 0.2 / k}
    theta = np.ones(3)
    with sa.Tuner(**job, max_episodes=60, out="run") as tuner:
        for k in range(1, 5):
            row = tuner.step()
            (plus, minus), _, returns, gradient, hessian = tuner.last_update
            assert np.abs(plus - theta) == pytest.approx(0.2 / k) and hessian is None
            assert gradient == pytest.approx((returns[0] - returns[1]) / (plus - minus))
            theta = theta + job["step_size"](k) * gradient
            assert [row[f"theta[{i}]"] for i in range(3)] == pytest.approx(theta)
    with pytest.raises(sa.UsageError, match="Give probe_size again"):
        sa.tune(resume="run")
    assert_same_run(sa.tune(**job, resume="run"), sa.tune(**job, max_episodes=60))


def test_functions_of_k_serve_minimize_and_ask_tell():
    gains = {"step_size": lambda k: 0.1 / k**0.602, "probe_size": lambda k: np.float64(0.1) / k**0.101}
    numbers = {"step_size": 0.1, "probe_size": 0.1, "step_offset": 0}
    found = [sa.minimize(lambda x: np.sum(x**4), [1, 1], "1spsa", 50, seed=0, **each).x for each in (gains, numbers)]
    assert found[0] == pytest.approx(found[1])
    search = sa.optimizer("2spsa", [1.0, 1.0], seed=0, **gains)
    search.save("state.json")
    assert np.array_equal(sa.load_optimizer("state.json", **gains).ask().points, search.ask().points)
    assert all(type(seed) is int for seed in search.ask().seeds)
    with pytest.raises(sa.UsageError, match="needs probe_size=..., step_size=..."):
        sa.load_optimizer("state.json")
    assert sa.minimize(np.sum, [1.0], "1spsa", 20, step_size=0).x == [1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"algo": "1spsa", "step_size": lambda k: -1}, r"step_size\(1\) must be zero or"),
        ({"algo": "1spsa", "step_size": 1, "probe_size": lambda k: 2 - k}, r"probe_size\(2\) must be a positive"),
        ({"algo": "1spsa", "step_size": lambda k: 1, "step_decay": 1}, "Put it into the function"),
        ({"algo": "1spsa", "probe_size": lambda k: 1}, "Give step_size"),
        ({"repeats": 2}, "repeats.* does not apply to auto"),
    ],
)
def test_no_setting_is_ignored_or_selects_another_method(settings, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.minimize(np.sum, [1.0], **settings)


def test_the_estimates_are_of_the_return_and_by_theta_also_for_a_log_scaled_gain():
    law = sa.Controller(lambda w: lambda _: w, w=sa.Parameter([0.5, 2.0, 3.0], log=True))
    function = gym.make("SA/Quadratic-v0", dim=3).unwrapped
    with sa.Tuner(**BOWL, algo="2rdsa-simplex-dp", policy=law, step_size=0, probe_size=1e-4) as tuner:
        assert tuner.last_update is None
        tuner.step()
        assert tuner.last_update.gradient == pytest.approx(-function.gradient([0.5, 2, 3]), rel=1e-4)
        assert tuner.last_update.hessian == pytest.approx(-function.hessian([0.5, 2, 3]), abs=1e-3)


def test_the_curve_is_the_policys_own_and_a_row_never_changes():
    rows = []
    job = BOWL | {"algo": "1spsa", "probe_size": 1.0, "step_size": 0.05, "max_episodes": 600}
    history = sa.tune(**job, out="run", callback=lambda tuner: rows.append(tuner.history.iloc[-1])).history
    function = gym.make("SA/Quadratic-v0", dim=3).unwrapped
    thetas = history.filter(like="theta").to_numpy()
    checked = history["policy_return"].dropna()
    assert 3 < len(checked) < len(history) / 4
    assert checked.to_numpy() == pytest.approx(-function.value(thetas[checked.index - 1]))
    assert history["nmse"].to_numpy() == pytest.approx(function.nmse(thetas))
    assert np.array_equal(rows, history, equal_nan=True)
    assert np.allclose(pd.read_csv("run/history.csv"), history, equal_nan=True)


@pytest.mark.parametrize("env", [Reporting, lambda: gym.vector.SyncVectorEnv([Reporting] * 4)])
def test_a_metric_is_the_last_reported_value_everywhere(env):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    job = {"seed": 0, "max_episode_steps": 20, "metrics": UserList(["is_success", "time"]), "max_episodes": 500}
    result = sa.tune(env, **job, out="run", tensorboard=True)
    assert (result.history["time"] == 20).all() and result.history["is_success"].between(0, 1).all()
    assert result.metrics["time"] == 20 and result.metrics["is_success"] > 0.5
    assert result.history["policy_is_success"].notna().equals(result.history["policy_return"].notna())
    tags = EventAccumulator("run/tensorboard").Reload().Tags()["tensors"]
    assert {"policy_return", "is_success", "policy_is_success"} <= set(tags)
    assert "is_success" in sa.report("run").read_text()
    sa.tune(env, **job, out="cut", callback=lambda tuner: tuner.updates == 20)
    assert_same_run(sa.tune(env, resume="cut"), result)


def test_a_metric_that_is_misspelt_clashes_or_is_no_number_is_named():
    job = {"seed": 0, "max_episode_steps": 20, "max_episodes": 30}
    with pytest.warns(sa.TuningWarning, match="Did you mean 'is_success'"):
        assert np.isnan(sa.tune(Reporting, metrics="success", **job).metrics["success"])
    with pytest.raises(sa.UsageError, match="its own column for 'steps'"):
        sa.tune(Reporting, metrics=["steps"], **job)
    with pytest.raises(sa.EpisodeError, match=r"metric info\['where'\].* one number"):
        sa.tune(Reporting, metrics=["where"], **job)


def test_evaluate_takes_a_function_and_listed_seeds():
    def law(seen):
        return np.clip(-0.35 * seen, -1, 1)

    found = sa.evaluate(law, Reporting, seed=np.array([3, 4, 5, 1, 4]), metrics=["is_success"], max_episode_steps=20)
    returns, infos = zip(*(play(law, Reporting(), seed) for seed in found.seeds), strict=True)
    assert found.seeds == [3, 4, 5, 1, 4] and found.returns == pytest.approx(returns)
    assert 0 < found.metrics["is_success"] == np.mean([info["is_success"] for info in infos]) < 1
    usual = sa.evaluate(lambda _: 0, "CartPole-v1")
    assert sa.evaluate(lambda _: 0, "CartPole-v1", seed=usual.seeds).returns == usual.returns and usual.episodes == 20
    with pytest.raises(sa.UsageError, match="Leave episodes out"):
        sa.evaluate(law, Reporting, seed=[1, 2], episodes=3)
    with pytest.raises(sa.UsageError, match="Give env"):
        sa.evaluate(law)


def test_a_function_has_margins_where_the_plant_has_a_limit_on_them():
    plant = {"num": [2], "den": [30, 13, 1]}
    assert sa.evaluate(lambda seen: [seen[0]], "SA/Plant-v1", env_kwargs=plant, episodes=1).margins.stable


def test_the_command_line_takes_metrics_and_listed_seeds():
    ended = command("tune", "--env", "SA/Process-v0", "--metric", "overshoot", "--max-episodes", 20, "--out", "run")
    assert "\novershoot " in ended.stdout
    found = json.loads(command("evaluate", "run", "--seed", "3,4", "--metric", "overshoot", "--json").stdout)
    assert found["seeds"] == [3, 4] and found["metrics"]["overshoot"] >= 0


def test_watching_changes_nothing_and_only_true_stops(capsys):
    log = io.StringIO()

    def look(tuner):
        tuner.last_update.thetas[:] = 0
        tuner.policy(np.zeros(2))
        return log.write(f"{tuner.notes} {sa.evaluate(tuner.policy, episodes=1)}")

    plain = sa.tune(**POINT, max_episodes=100)
    assert not capsys.readouterr().err
    assert_same_run(sa.tune(**POINT, max_episodes=100, callback=[look], progress=True), plain)
    assert "steps/s" in capsys.readouterr().err
    seen = []
    stopped = sa.tune(**POINT, callback=(lambda tuner: np.bool_(tuner.updates == 3), seen.append))
    assert stopped.stop_reason == "callback" and len(seen) == 3


def test_a_notebook_gets_one_line_that_is_redrawn(capsys, monkeypatch):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    result = sa.tune(**POINT, max_episodes=100, progress=True)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and f"update {len(result.history)} " in shown.split("\r")[-1]


def test_a_callback_costs_minimize_nothing():
    def run(**more):
        rng = np.random.default_rng(0)
        return sa.minimize(lambda x: x @ x + rng.normal(), np.ones(3), budget=200, seed=0, **more)

    assert np.array_equal(run().x, run(callback=lambda intermediate_result: intermediate_result.fun).x)


def test_scipys_args_may_fill_seed_and_jac_true_measures_each_time():
    calls = []

    def both(x, seed):
        calls.append(seed)
        return x @ x, 2 * x

    options = {"algo": "1sg", "repeats": 5, "budget": 100}
    found = scipy.optimize.minimize(both, [1.0], (42,), sa.minimize, jac=True, options=options)
    assert calls == [42] * (found.njev + found.nfev) and abs(found.x[0]) < 0.5
    assert abs(sa.minimize(both, [1.0], args=(42,), jac=True, budget=100).x[0]) < 0.1
