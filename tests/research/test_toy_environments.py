"""The test functions as a researcher's regression tests use them."""

import gymnasium as gym
import numpy as np
import pytest

import sa_control as sa
import sa_envs  # noqa: F401  (registers the ids)
from sa_control.app.analysis.reproduction import published_rows, replicate
from sa_control.core.optim.papers.methods import KW_ONE_FOURTH_ORDER

IDS = {"quadratic": "SA/Quadratic-v0", "fourth-order": "SA/FourthOrder-v0"}
FUNCTIONS = [*IDS.values(), "SA/Rastrigin-v0"]
DETERMINISTIC = [row for row in published_rows() if row.paper == "KW" and row.replications == 1]


@pytest.mark.parametrize("row", DETERMINISTIC, ids=lambda row: f"{row.table}-{row.algo}")
def test_kws_deterministic_rows_come_out_through_the_environments(row):
    gains = KW_ONE_FOURTH_ORDER if row.table == "IV" else {}
    job = {"preset": "paper", "env_kwargs": {"sigma": 0}, "max_episodes": row.budget, "workers": 1}
    result = sa.tune(IDS[row.function], row.algo, seed=0, **job, **gains)
    assert len(DETERMINISTIC) == 8 and f"{result.nmse:.3e}" == f"{row.published:.3e}"
    assert result.history["probes"].sum() == row.budget and result.history["nmse"].iloc[-1] == result.nmse


def test_compare_gives_what_minimize_does_also_with_a_warm_up():
    algos = ["1rdsa-2c", "2rdsa-perm-dp"]
    found = sa.compare(IDS["quadratic"], algos, 1, preset="paper", env_kwargs={"sigma": 0}, workers=1)
    expected = [replicate(DETERMINISTIC[0]._replace(paper="", algo=algo), [0])[0] for algo in algos]
    assert found.runs["nmse"].tolist() == pytest.approx(expected, rel=1e-6)


def test_the_preset_hands_over_the_last_iterate_however_bad():
    result = sa.tune(
        IDS["quadratic"],
        "1spsa",
        seed=0,
        preset="paper",
        step_size=500,
        env_kwargs={"x0": -0.9},
        max_episodes=400,
        workers=1,
    )
    assert result.mean_return < result.start_return and result.history["policy_return"].isna().all()
    assert result.theta.tolist() == result.history.filter(like="theta").iloc[-1].tolist()
    with pytest.raises(sa.UsageError, match="needs checks"):
        sa.tune(IDS["quadratic"], "1spsa", preset="paper", stop_at_plateau=True)


@pytest.mark.parametrize("env_id", FUNCTIONS)
def test_the_derivatives_equal_differences(env_id):
    function, steps = gym.make(env_id, x0=[0.3, -1.2, 0.7, 2.1]).unwrapped, 1e-5 * np.eye(4)
    x = function.x0
    for exact, lower in ((function.gradient, function.value), (function.hessian, function.gradient)):
        assert exact(x) == pytest.approx((lower(x + steps) - lower(x - steps)) / 2e-5, rel=1e-6, abs=1e-6)
        assert np.array_equal(exact([x, 2 * x])[1], exact(2 * x))
    assert function.gradient(function.x_star) == pytest.approx(np.zeros(4), abs=1e-12)
    assert function.nmse([x, function.x_star]).tolist() == [1, 0]
    with sa.objective(env_id, env_kwargs={"x0": x}) as J:
        assert J.start.tolist() == x.tolist()


@pytest.mark.parametrize("env_id", FUNCTIONS)
def test_a_point_of_the_wrong_length_is_refused(env_id):
    function = gym.make(env_id).unwrapped
    for method in (function.value, function.measure, function.nmse, function.gradient, function.hessian, function.step):
        with pytest.raises(ValueError, match="10 coordinates"):
            method([0.0])
    with pytest.raises(ValueError, match="dim is 3"):
        gym.make(env_id, dim=3, x0=[1, 2])


@pytest.mark.parametrize("env_id", [each for each in gym.registry if each.startswith("SA/") and "FMU" not in each])
def test_every_id_takes_render_mode(env_id):
    plant = {"num": [2], "den": [30, 13, 1]} if "Plant" in env_id else {}
    assert gym.make(env_id, render_mode=None, **plant).render_mode is None
    with pytest.warns(UserWarning, match="render_mode"):
        gym.make(env_id, render_mode="rgb_array", **plant)
