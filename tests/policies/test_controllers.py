import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import VALUE_METHODS, assert_same_run

import sa_control as sa
from sa_control.control.controllers.pid import Loop, pid
from sa_envs.lqr import LQR


def pd(kp, kd):
    return lambda obs: [-kp * obs[0] - kd * obs[1]]


def controller(factory=pd):
    return sa.Controller(
        factory, kp=sa.Parameter(0.0, low=0, high=0.3), kd=sa.Parameter(0.1, low=1e-3, high=10, log=True)
    )


@pytest.mark.parametrize("algo", ["auto", *VALUE_METHODS])
def test_every_method_keeps_a_controller_in_its_bounds(algo):
    seen = []

    def watched(kp, kd):
        seen.append((kp, kd))
        return pd(kp, kd)

    result = sa.tune("Drift-v0", algo, controller(watched), 0, max_episodes=100, workers=1)
    assert all(0 <= kp <= 0.3 and 1e-3 <= kd <= 10 for kp, kd in seen)
    assert len(seen) == result.episodes + result.closing_episodes and result.episodes <= 100
    assert list(result.parameters.values()) == list(result.theta)
    assert result.history["kd"].nunique() > 3


def test_arrays_and_fixed_parameters():
    def factory(gains, bias):
        assert bias == 0.25 and gains[1] == 1
        return lambda obs: bias - gains @ obs

    gains = sa.Parameter([0.1, 1], low=[-5, 1], high=[5, 1])
    result = sa.tune(
        "Drift-v0", policy=sa.Controller(factory, gains=gains, bias=sa.Parameter(0.25, fixed=True)), seed=0
    )
    assert len(result.theta) == 1 and "gains[0]" in result.history and result.parameters["gains"][0] > 0.3


def test_a_file_holds_values_and_never_runs_code():
    Path("mine.py").write_text("open('imported', 'w').close()")
    result = sa.tune("Drift-v0", policy=controller(), seed=0, max_episodes=40, out="run")
    with pytest.raises(sa.UsageError, match="controller again"):
        sa.load_policy("run")
    assert sa.load_policy("run", controller()).parameters == result.parameters
    with pytest.raises(sa.UsageError, match="controller takes"):
        sa.load_policy("run", sa.Controller(lambda k: k, k=sa.Parameter(1)))
    Path("other.json").write_text(Path("run/policy.json").read_text().replace('"controller"', '"mine:controller"'))
    with pytest.raises(sa.UsageError):
        sa.load_policy("other.json")
    assert not Path("imported").exists()


def test_lqr_reaches_the_riccati_optimum():
    plant, result = LQR(), sa.tune("SA/LQR-v0", seed=0, max_episodes=2000, workers=1)
    assert plant.expected_cost(result.parameters["K"]) < 1.01 * plant.expected_cost(plant.optimal_gain)


@pytest.mark.parametrize("algo", ["auto", "2rdsa-simplex-dp", "2spsa", "1spsa"])
@pytest.mark.parametrize("disaster", [-1e30, -np.inf, OverflowError])
def test_an_unstable_probe_does_not_wreck_the_run(algo, disaster):
    hits = []

    class Cliff(gym.Env):
        observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

        def reset(self, *, seed=None, options=None):
            return np.zeros(2), {}

        def step(self, action):
            if action[0] <= 1.15:
                return np.zeros(2), -np.sum((action - [0.5, 2]) ** 2), True, False, {}
            hits.append(action)
            if disaster is OverflowError:
                raise OverflowError
            return np.zeros(2), disaster, True, False, {}

    own = sa.Controller(lambda a, b: lambda obs: [a, b], a=sa.Parameter(1.0), b=sa.Parameter(1.0))
    result = sa.tune(Cliff, algo, own, 0, max_episodes=600, workers=1)
    assert hits and result.theta == pytest.approx([0.5, 2], abs=0.1)


def test_sensitivity_matches_a_known_hessian():
    hessian = np.array([[4.0, 0.03], [0.03, 4e-4]])  # a coupling of 0.75, in very different units

    class Bowl(gym.Env):
        observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

        def __init__(self, noise=0.0):
            self.noise = noise

        def reset(self, *, seed=None, options=None):
            self.seed = seed
            return np.zeros(2), {}

        def step(self, action):
            gap, rough = action - [1, 100], np.random.default_rng([self.seed, *action.view(np.uint64)]).normal()
            return np.zeros(2), -10 - gap @ hessian @ gap / 2 + self.noise * rough, True, False, {}

    own = sa.Controller(lambda a, b: lambda obs: [a, b], a=sa.Parameter(2.0), b=sa.Parameter(50.0))
    found = sa.tune(Bowl, policy=own, seed=0, workers=1).sensitivity
    assert found.trusted and found.drop == pytest.approx(0.5, rel=1e-3)
    assert found.ranges == {"a": pytest.approx((0.5, 1.5), rel=0.02), "b": pytest.approx((50, 150), rel=0.02)}
    assert found.trade_offs == [("a", "b", pytest.approx(0.75))]
    noisy = sa.tune(Bowl, policy=own, seed=0, workers=1, env_kwargs={"noise": 30}).sensitivity
    assert not noisy.trusted and "too noisy" in noisy.note
    assert "no curvature" in sa.tune(Bowl, "1spsa", own, 0, workers=1).sensitivity.note


def test_pid_terms_filter_and_anti_windup():
    settings = {
        "error_index": 1,
        "error_sign": -1,
        "dt": 0.5,
        "derivative_filter": 0.5,
        "output_low": -9,
        "output_high": 9,
    }
    law = pid(2, 1, 3, Loop(**settings))
    assert [law([0, -1]), law([0, -2])] == pytest.approx([2 + 0.5, 4 + 1.5 + 3 * 0.5 * 2])
    law = pid(1, 1, 0, Loop(**settings))
    assert max(law([0, -1]) for _ in range(1000)) == 9
    assert law([0, 1]) == pytest.approx(8 - 0.5 - 1)


def test_a_ready_controller_loads_exports_and_resets():
    kwargs = {"kp": {"value": 0.5, "high": 0.8}, "kd": sa.Parameter(0, fixed=True), "output_high": 1}
    result = sa.tune("SA/Process-v0", policy="pid", policy_kwargs=kwargs, seed=0, max_episodes=30, out="run")
    assert result.parameters["kp"] <= 0.8 and result.parameters["kd"] == 0
    sa.export("run", "pid.py")
    exported, loaded, observations = (
        runpy.run_path("pid.py"),
        sa.load_policy("run"),
        np.linspace(-1, 3, 60).reshape(20, 3),
    )
    expected = [result.policy(each) for each in observations]
    for act, reset in ((loaded, loaded.reset), (exported["act"], exported["reset"])) * 2:
        reset()
        assert np.array_equal([act(each) for each in observations], expected)
    assert max(expected) == 1
    unbroken = sa.tune("SA/Process-v0", policy="pid", policy_kwargs=kwargs, seed=0, max_episodes=50)
    assert_same_run(sa.tune(resume="run", max_episodes=50), unbroken)


@pytest.mark.parametrize(("env", "policy"), [("Drift-v0", "mlp:3"), ("Drift-v0", controller()), ("SA/LQR-v0", None)])
def test_init_starts_where_the_policy_is(env, policy):
    first = sa.tune(env, policy=policy, seed=0, max_episodes=80, out="first")
    own = policy if isinstance(policy, sa.Controller) else None
    with sa.Tuner(init="first", policy=own, seed=1) as tuner:
        assert sa.evaluate(tuner.policy, env) == sa.evaluate(first.policy)
        tuner.step()
        assert any("starting policy scores" in note for note in tuner.notes)


@pytest.mark.parametrize(
    "arguments",
    [{"low": 2}, {"low": 3, "high": 0}, {"low": -1, "log": True}, {"scale": 0}, {"high": np.nan}, {"low": [0, 0]}],
)
def test_a_contradictory_parameter_is_refused(arguments):
    with pytest.raises(sa.UsageError):
        sa.Parameter(1.0, **arguments)


def test_with_torch_and_stable_baselines():
    torch = pytest.importorskip("torch")
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    from stable_baselines3.common.env_util import make_vec_env

    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    before = module[2].weight.clone()
    with sa.Tuner("Drift-v0", policy=sa.torch_controller(module, "2.*"), seed=0, max_episodes=400, workers=1) as tuner:
        start, result = sa.evaluate(tuner.policy).mean_return, tuner.run()
    assert sa.evaluate(result.policy).mean_return > start / 2
    assert set(result.parameters) == {"2.weight", "2.bias"} and torch.equal(before, module[2].weight)
    policy = sa.tune("CartPole-v1", seed=0).policy
    assert evaluation.evaluate_policy(policy, make_vec_env("CartPole-v1", 2, seed=0), 4)[0] > 475


def network(seed):
    torch = pytest.importorskip("torch")
    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))


def test_frozen_weights_are_tuned_only_if_they_are_named():
    module = network(0)
    module[0].requires_grad_(False)
    assert list(sa.torch_controller(module).parameters) == ["2.weight", "2.bias"]
    assert list(sa.torch_controller(module, "0.bias").parameters) == ["0.bias"]
    with pytest.raises(sa.UsageError, match="requires_grad"):
        sa.torch_controller(module.requires_grad_(False))
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", "CartPole-v1", seed=0)
    model.policy.action_net.bias.requires_grad_(False)
    assert list(sa.fine_tune(model, "CartPole-v1", seed=0, max_steps=3100).parameters) == ["action_net.weight"]


def test_part_of_a_module_refuses_another_body():
    own, other = (sa.torch_controller(network(seed), "2.*") for seed in (0, 1))
    tuned = sa.tune("Drift-v0", policy=own, seed=0, max_steps=300, score_episodes=0, out="run").policy
    assert sa.load_policy("run", sa.torch_controller(network(0), "2.*"))(np.ones(2)) == tuned(np.ones(2))
    for way in (
        lambda: sa.load_policy("run", other),
        lambda: sa.evaluate("run", controller=other),
        lambda: sa.Tuner(init="run", policy=other),
        lambda: sa.Tuner(init=tuned, policy=other),
    ):
        with pytest.raises(sa.UsageError, match="other weights"):
            way()
