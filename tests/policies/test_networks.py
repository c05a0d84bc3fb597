import copy
import runpy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from support import AnySpaces, assert_inside, numbers_in

import sa_control as sa
from sa_control.core.policies.normaliser import Moments
from sa_control.core.policies.policy import parts_of

BOX = spaces.Box(-1, 1, (3,))
_shapes = st.sampled_from([(), (1,), (3,), (2, 2), (0,)])
_ranges = st.sampled_from([(-1, 1), (0.1, 0.7), (-np.inf, np.inf), (2, np.inf), (-np.inf, -3), (5, 5)])
_leaves = st.one_of(
    st.builds(
        lambda limits, shape, dtype: spaces.Box(dtype(limits[0]), dtype(limits[1]), shape, dtype),
        _ranges,
        _shapes,
        st.sampled_from([np.float16, np.float32, np.float64]),
    ),
    st.builds(
        spaces.Box, st.integers(0, 3), st.integers(3, 127), _shapes, st.sampled_from([np.uint8, np.int8, np.int64])
    ),
    st.just(spaces.Box(np.array([0.0, -2.0]), np.array([0.0, 2.0]), dtype=np.float64)),
    st.builds(lambda n, start: spaces.Discrete(n, start=start), st.integers(1, 5), st.integers(-3, 3)),
    st.just(spaces.MultiDiscrete([[2, 3], [1, 4]], start=[[-1, 0], [7, 2]])),
    st.builds(spaces.MultiBinary, st.sampled_from([1, 3, [2, 2]])),
)
any_space = st.recursive(
    _leaves,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(spaces.Tuple)
        | st.dictionaries(st.sampled_from(["b", "A", "x-y", "'''\n"]), inner, min_size=1, max_size=3).map(spaces.Dict)
    ),
    max_leaves=4,
)


def tuned(observation, action, policy="linear", updates=2):
    with sa.Tuner(lambda: AnySpaces(copy.deepcopy(observation), action), policy=policy, seed=0) as tuner:
        for _ in range(updates):
            tuner.step()
        return tuner.policy


@given(any_space, any_space, st.sampled_from(["linear", "mlp:3", "mlp:2,2"]))
def test_any_spaces_run_and_survive_saving_and_export(observation, action, kind):
    policy = tuned(observation, action, kind)
    policy.save("policy.json")
    sa.export("policy.json", "exported.py")
    others = sa.load_policy("policy.json"), runpy.run_path("exported.py")["act"]
    observation.seed(0)
    for sample in (observation.sample() for _ in range(5)):
        assert_inside(policy(sample), action)
        for other in others:
            assert np.array_equal(numbers_in(other(sample)), numbers_in(policy(sample)))


@pytest.mark.parametrize(
    ("observation", "action", "kind", "size"),
    [
        (BOX, spaces.Discrete(2), "linear", 4),
        (spaces.Discrete(16), spaces.Discrete(4), "linear", 48),
        (spaces.MultiDiscrete([3, 4]), spaces.MultiBinary(2), "linear", 12),
        (BOX, spaces.Box(np.float32([0, -1]), np.float32([0, 1])), "mlp:16", 81),
    ],
)
def test_no_parameter_is_redundant(observation, action, kind, size):
    assert len(tuned(observation, action, kind, 0).theta) == size


def test_folding_equals_the_naive_formula():
    policy = tuned(spaces.Box(5, 9, (3,)), spaces.Box(0, 10, (2,), np.float64), "mlp:4")
    theta, (centre, gain), observation = policy.theta, parts_of(policy).candidate.normaliser, np.array([6.0, 7, 8])
    hidden = np.tanh(theta[:12].reshape(4, 3) @ ((observation - centre) * gain) + theta[12:16])
    assert policy(observation) == pytest.approx(
        np.clip(5 + 5 * (theta[16:24].reshape(2, 4) @ hidden + theta[24:]), 0, 10)
    )


def test_key_order_does_not_matter():
    policy = tuned(spaces.Dict([("b", BOX), ("a", BOX)]), BOX)
    first, second = np.float32([1, 0, 0]), np.float32([0, 0.5, 0])
    assert np.array_equal(policy({"a": first, "b": second}), policy({"b": second, "a": first}))
    assert not np.array_equal(policy({"a": first, "b": second}), policy({"b": first, "a": second}))


@pytest.mark.parametrize("space", [spaces.Text(5), spaces.Sequence(BOX), spaces.Graph(BOX, None)])
def test_spaces_of_no_fixed_size_are_refused_by_name(space):
    for pair in ((spaces.Tuple([BOX, space]), BOX), (BOX, space)):
        with pytest.raises(sa.UsageError, match=type(space).__name__):
            sa.Tuner(AnySpaces(*pair))


def test_an_image_into_a_wide_network_is_refused():
    with pytest.raises(sa.UsageError, match="limit"):
        sa.Tuner(AnySpaces(spaces.Box(0, 255, (210, 160, 3), np.uint8), BOX), policy="mlp:4096,4096")


@given(st.integers(1, 30), st.integers(1, 30))
def test_moments_merge(first, second):
    rows = 1e6 + np.random.default_rng(first).normal(size=(first + second, 2))
    merged = Moments.of(rows[:first]).merged(Moments.of(rows[first:]))
    assert merged.mean == pytest.approx(rows.mean(axis=0), rel=1e-12)
    assert merged.squares == pytest.approx(rows.var(axis=0) * len(rows))


def test_an_episode_that_blew_up_stays_out_of_the_statistics():
    rows = np.random.default_rng(0).normal(size=(50, 2))
    assert Moments.of(rows).absorbing([Moments.of(rows * 1e15), Moments.of(rows * 3)]).samples == 100


@pytest.mark.parametrize(
    ("action", "kind"),
    [
        (spaces.Discrete(3, start=-1), "linear"),
        (spaces.Box(-2, 1, (2, 2)), "mlp:8,4"),
        (spaces.MultiDiscrete([2, 4]), "mlp:4"),
    ],
)
def test_exports_act_as_the_policy_does(action, kind):
    import onnxruntime

    space = spaces.Box(-3, 9, (2, 2), seed=0)
    policy, observations = tuned(space, action, kind, 4), np.array([space.sample() for _ in range(1000)])
    expected = policy.predict(observations)[0]
    assert len(np.unique(expected)) > 1
    sa.export(policy, "policy.onnx")
    (actions,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"observation": observations})
    assert actions.dtype == expected.dtype and actions == pytest.approx(expected, abs=1e-6)
    sa.export(policy, "policy.py")
    np.save("observations.npy", observations)
    script = """import sys; sys.modules.update(sa_control=None, gymnasium=None)
import numpy, policy; numpy.save("actions.npy", [policy.act(each) for each in numpy.load("observations.npy")])"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert np.array_equal(np.load("actions.npy"), expected)


@pytest.mark.parametrize(
    "env", ["Blackjack-v1", "FrozenLake-v1", next(name for name in gym.registry if "Taxi" in name)]
)
@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp"])
def test_toy_text_environments_run(env, algo):
    result = sa.tune(env, algo, seed=0, max_steps=11_000, max_episodes=2_000)
    assert len(result.history) and np.isfinite(result.mean_return)


@pytest.mark.parametrize("kind", ["linear", "mlp:4", "mlp:3,2"])
def test_the_jacobian_equals_finite_differences_of_the_actions(kind):
    network, (theta, normaliser), _ = parts_of(tuned(BOX, spaces.Box(-1, 1, (2,), np.float64), kind))
    x = network.coordinates(theta) + 0.01  # a start's output layer is zero, and would hide the others
    x[-2 * (4 if kind == "mlp:4" else 2 if kind == "mlp:3,2" else 3) - 2 :] = 0.05  # so that no action saturates
    observations = np.random.default_rng(0).uniform(-1, 1, (5, 3))

    def actions(x):
        act = network.player(network.theta(x), normaliser)
        return np.array([act(each) for each in observations])

    differences = [(actions(x + move) - actions(x - move)) / 2e-6 for move in 1e-6 * np.eye(len(x))]
    jacobian = network.jacobian(network.theta(x), normaliser, observations)
    assert jacobian.any(axis=(0, 1)).all() and np.allclose(jacobian, np.stack(differences, axis=2), atol=1e-7)


def test_an_action_with_no_entries_is_not_taken_for_a_wide_one():
    assert tuned(spaces.Box(-2, 2, (1,)), spaces.Box(-1, 1, (0,)))(np.zeros(1)).shape == (0,)
