import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import LAGS, VALUE_METHODS, Point, assert_same_run, played

import sa_control as sa
from sa_control.app.cli.main import main

GAINS = {"low": {"gain": 0.7}, "high": {"gain": 1.3}}
JOB = {
    "env": "SA/Plant-v0",
    "env_kwargs": LAGS,
    "specs": ["overshoot <= 5%"],
    "variants": GAINS,
    "aggregate": "worst",
    "seed": 0,
}


class Bowl(gym.Env):
    """The return peaks at `peak`, with some `luck` that depends on the seed alone. `sum` is reported with `noise`."""

    observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    metadata = {"policy": "constant"}

    def __init__(self, peak=2.0, noise=0.0, plays=None, luck=0.0):
        self.peak, self.noise, self.plays, self.luck = peak, noise, plays, luck

    def step(self, action):
        if self.plays:
            self.plays(self.peak)
        info = {"sum": action.sum() + self.noise * self.np_random.uniform(-1, 1), "first": action[0]}
        return (
            np.zeros(2),
            self.luck * self.np_random.normal() - 1 - np.sum((action - self.peak) ** 2),
            True,
            False,
            info,
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(2), {}


@pytest.mark.parametrize("algo", ["auto", "2rdsa-simplex-dp"])
@pytest.mark.parametrize("start", [-3.0, 6.0])
def test_the_optimum_on_the_edge_is_found_from_either_side(algo, start):
    kwargs = {"theta": [start, start / 2]}
    result = sa.tune(Bowl, algo, seed=0, policy_kwargs=kwargs, specs=["sum <= 2", "first >= -50"], max_episodes=600)
    assert result.specs_met and result.theta.sum() <= 2 and result.mean_return == pytest.approx(-3, rel=0.1)


def test_a_noisy_limit_gets_a_margin():
    result = sa.tune(Bowl, seed=0, env_kwargs={"noise": 0.2}, specs="sum <= 2", max_episodes=1000)
    assert result.specs_met and 1.3 < result.theta.sum() < 1.85


def test_the_worst_case_is_tuned_for_on_the_variants_that_bind():
    plays, variants = [], {"a": {"peak": 0.0}, "b": {"peak": 1.0}, "c": {"peak": 4.0}}
    settings = {"env_kwargs": {"plays": plays.append}, "variants": variants, "seed": 0, "max_episodes": 600}
    worst = sa.tune(Bowl, aggregate="worst", **settings)
    assert worst.theta == pytest.approx([2, 2], abs=0.3) and plays.count(1.0) < plays.count(4.0) / 2
    assert worst.mean_return == min(worst.variant_returns.values()) and worst.specs_met is None
    assert sa.tune(Bowl, **settings).theta == pytest.approx([5 / 3, 5 / 3], abs=0.05)


def test_a_loop_holds_its_limit_in_every_variant_and_can_be_checked_on_others():
    result = sa.tune(max_episodes=300, out="run", **JOB)
    assert result.specs_met and list(result.specs.columns) == ["variant", "spec", "value", "holds"]
    for name, kwargs in GAINS.items():
        total, info = played(result.policy, gym.make("SA/Plant-v0", **LAGS, **kwargs))
        assert total == pytest.approx(result.variant_returns[name]) and info["overshoot"] <= 0.05
    assert sa.evaluate("run", episodes=1).variant_returns == result.variant_returns
    other = sa.evaluate(
        "run", episodes=1, variants={"hot": {"gain": 2}}, specs=["overshoot <= 0.05", "peak_effort < 99"]
    )
    assert other.specs_met is False and other.specs["holds"].tolist() == [False, True]
    assert "overshoot &lt;= 5%" in sa.report("run").read_text()


def test_workers_and_resuming_change_nothing():
    sa.tune(max_episodes=60, out="run", **JOB)
    assert_same_run(sa.tune(resume="run", max_episodes=150, workers=2), sa.tune(max_episodes=150, workers=1, **JOB))


def test_a_network_keeps_a_limit_at_every_step():
    class Reporting(Point):
        def step(self, action):
            return *super().step(action)[:4], {"effort": np.abs(action)}

    result = sa.tune(Reporting, seed=0, specs=["effort <= 0.6"], max_episodes=1500, workers=1)
    assert result.specs_met and 0.2 < result.specs["value"][0] <= 0.6 and result.mean_return > -6


@pytest.mark.parametrize("algo", ["auto", *VALUE_METHODS])
def test_a_spec_that_never_binds_changes_nothing_for_any_method(algo):
    job = {"seed": 0, "workers": 1, "env_kwargs": {"luck": 30}, "max_episodes": 120}
    assert_same_run(sa.tune(Bowl, algo, specs="sum <= 1e6", **job), sa.tune(Bowl, algo, **job))


def test_a_one_measurement_method_goes_on_moving_under_a_spec_that_binds():
    result = sa.tune(Bowl, "1rdsa-1c", seed=0, policy_kwargs={"theta": [3, 3]}, specs="sum <= 2", max_episodes=400)
    assert result.specs_met and result.history["step_length"].sum() > 1


@pytest.mark.parametrize("vector", [None, 4])
def test_a_noisy_spec_is_verified_on_many_seeds_although_the_return_is_exact(vector):
    result = sa.tune(Bowl, seed=0, env_kwargs={"noise": 0.2}, specs="sum <= 2", max_episodes=300, vector=vector)
    assert result.score_episodes >= 10


class Landing(Bowl):
    """Reports a speed only if it lands, which it does below `edge`."""

    def __init__(self, edge, speed):
        super().__init__()
        self.edge, self.speed = edge, speed

    def step(self, action):
        return *super().step(action)[:4], {"speed": self.speed} if action[0] < self.edge else {"height": 1}


def test_a_policy_cannot_keep_a_spec_by_never_reporting_it():
    job = {"seed": 0, "workers": 1, "specs": "speed <= 1", "max_episodes": 150}
    landed = sa.tune(lambda: Landing(edge=1, speed=0.5), **job)
    assert landed.specs_met and 0.5 < landed.theta[0] < 1
    with pytest.warns(sa.TuningWarning, match="No policy met every spec"):
        assert sa.tune(lambda: Landing(edge=1, speed=9), **job).specs_met is False
    only_one_lands = {"near": {"edge": 9, "speed": 0.5}, "far": {"edge": -9, "speed": 0.5}}
    found = sa.evaluate(landed.policy, Landing, variants=only_one_lands, specs="speed <= 1", episodes=2)
    assert found.specs_met is False and found.specs["holds"].tolist() == [True, False]


def test_a_variant_that_always_fails_has_no_return_and_reaches_no_target():
    variants = {"cold": {}, "hot": {"peak": np.inf}}
    with pytest.warns(sa.TuningWarning, match="failed in the variant 'hot'"):
        result = sa.tune(Bowl, seed=0, workers=1, variants=variants, target=-50, max_episodes=100)
    assert result.stop_reason == "max_episodes" and result.mean_return == result.variant_returns["hot"] == -np.inf
    assert result.variant_returns["cold"] > -50


def test_a_comparison_says_which_policies_break_their_specs():
    job = {"seeds": 2, "policy_kwargs": {"theta": [2, 2]}, "max_steps": 30, "workers": 1}
    for spec, is_met in (("sum <= -1e6", False), ("sum <= 1e6", True)):
        found = sa.compare(Bowl, "auto", specs=spec, **job)
        assert found.runs["specs_met"].tolist() == [is_met] * 2 and found.summary["specs_met"].tolist() == [is_met]


def test_specs_that_cannot_be_met_are_said_first(capfd):
    flags = ["tune", "--env", "SA/Plant-v0", "--env-kwargs", json.dumps(LAGS), "--seed", "0", "--max-episodes", "40"]
    flags += ["--spec", "settling_time <= 1", "--spec", "steady_error <= 1"]
    assert main([*flags, "--out", "run"]) == 0
    assert capfd.readouterr().out.split()[:3] == ["Specs", "NOT", "MET:"]
    assert main([*flags, "--json"]) == 0
    assert next(iter(json.loads(capfd.readouterr().out).items())) == ("specs_met", False)
    page = sa.report("run").read_text()
    assert page.index("NOT MET") < page.index("Return")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"specs": ["overshot <= 1"]}, "Did you mean 'overshoot'.*settling_time"),
        ({"specs": ["overshoot <= open('ran', 'w')"]}, "Cannot read the spec"),
        ({"specs": ["0 <= overshoot <= 1"]}, "two specs"),
        ({"specs": ["overshoot <= 0,05"]}, "decimal point"),
        ({"variants": {"a": 1}}, "variants"),
        ({"variants": {"a": {}, "b": {"gian": 1}}}, "gian"),
        ({"variants": {"a": {}, "b": {"dt": 1}}}, "differ in dt"),
        ({"variants": None}, "aggregate"),
    ],
)
def test_mistakes_are_refused_before_the_first_update(change, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune(**JOB | change, callback=pytest.fail)
    assert not list(Path().iterdir())


def test_a_run_says_that_its_probes_have_broken_a_spec():
    job = {"env": "SA/Process-v0", "seed": 0, "max_episodes": 40, "max_episode_steps": 60, "workers": 1}
    for limit, is_said in ((1.0, True), (3.0, False)):
        notes = sa.tune(**job, specs=[f"peak_effort <= {limit}"]).notes
        assert any("Tuning broke a spec" in note for note in notes) is is_said
