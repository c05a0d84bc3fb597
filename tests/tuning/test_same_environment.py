import enum
import importlib
import json
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_strategies
from support import Point, assert_same_run, command

import sa_control as sa
from sa_control.core.common.values import from_plain, to_plain

RUN = {"seed": 0, "workers": 1, "score_episodes": 2}
_leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.binary(max_size=2),
    st.sampled_from([np.float32(0.1), np.int8(3), np.True_, 1j, range(3), Path("a/b"), frozenset({1}), {2}, "$tuple"]),
    numpy_strategies.arrays(st.sampled_from([np.int16, np.float32, bool]), st.sampled_from([(), (0, 2), (2, 1)])),
)
ordinary = st.recursive(
    _leaves,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["z", "a b", "$tuple", "$array", 1, (1, 2)]), inner, max_size=3)
    ),
    max_leaves=5,
)


class Picky(Point):
    """Its goal depends on everything about its argument, types and order included."""

    def __init__(self, value=None):
        super().__init__((zlib.crc32(repr(value).encode()) / 2**32, 0))


class Colour(enum.IntEnum):
    RED = 1


gym.register("Picky-v0", Picky, max_episode_steps=20)


@given(ordinary)
def test_an_ordinary_value_survives_json(value):
    assert repr(from_plain(json.loads(json.dumps(to_plain(value), allow_nan=False)))) == repr(value)


@settings(max_examples=25)
@given(
    ordinary | st.just(Colour.RED),
    st.sampled_from([{}, {"policy": "mlp:2"}, {"algo": "1spsa"}, {"reset_options": {"shift": (1, 0)}}]),
)
def test_every_way_back_to_a_run_agrees_or_refuses_by_name(tmp_path_factory, value, more):
    folder, arguments = (
        tmp_path_factory.mktemp("run"),
        {"env": "Picky-v0", "env_kwargs": {"value": value}, **RUN, **more},
    )
    first, unbroken = sa.tune(max_steps=300, out=folder, **arguments), sa.tune(max_steps=600, **arguments)
    if value is Colour.RED:
        for way in (
            sa.evaluate,
            lambda run: sa.tune(config=run),
            lambda run: sa.tune(resume=run),
            lambda run: sa.tune(init=run),
        ):
            with pytest.raises(sa.UsageError, match="env_kwargs"):
                way(folder)
        assert_same_run(sa.tune(resume=folder, max_steps=600, env_kwargs={"value": value}), unbroken)
        return
    assert sa.evaluate(folder, episodes=2) == sa.evaluate(first.policy, lambda: Picky(value), episodes=2)
    assert_same_run(sa.tune(config=folder), first)
    assert_same_run(sa.tune(resume=folder, max_steps=600), unbroken)


@pytest.fixture
def plant(monkeypatch):
    """A module of the user's, which they then change in this process alone."""
    Path("changed_plant.py").write_text("""
import time, gymnasium as gym, sa_control as sa, support
GOAL, SIGN, PAUSE = 0.5, 1, 0.001
class Plant(support.Point):
    def reward(self):
        time.sleep(PAUSE)
        return -float((self.x - GOAL) @ (self.x - GOAL))
def law(k):
    return lambda seen: -SIGN * k * seen
controller = sa.Controller(law, k=sa.Parameter(1.0))
gym.registry.pop("Changed-v0", None)
gym.register("Changed-v0", "changed_plant:Plant", max_episode_steps=20)
""")
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("changed_plant")
    del sys.modules["changed_plant"]


def test_an_environment_that_has_changed_is_refused_everywhere(plant):
    plant.PAUSE = 0
    sa.tune("Changed-v0", max_steps=260, out="run", **RUN)
    sa.compare("Changed-v0", "auto", 1, max_steps=100, out="comparison", workers=1, score_episodes=2)
    plant.GOAL = -0.5
    for way in (
        lambda: sa.evaluate("run"),
        lambda: sa.tune(resume="run", max_steps=400),
        lambda: sa.tune(config="run"),
        lambda: sa.tune(init="run"),
        lambda: sa.compare(resume="comparison", seeds=2, workers=1),
        lambda: sa.tune("Changed-v0", seed=0, max_steps=200, workers=2),
    ):
        with pytest.raises(sa.UsageError, match="another reward or observation"):
            way()
    assert sa.evaluate("run", "Changed-v0", episodes=1).steps == 20  # named anew, it is what the user means
    assert sa.tune(config="run", max_episode_steps=10).steps >= 200


def test_a_controller_that_differs_in_the_workers_is_refused(plant):
    plant.SIGN = 2
    with pytest.raises(sa.UsageError, match="policy gives another action"):
        sa.tune("Changed-v0", policy=plant.controller, seed=0, max_episodes=20, workers=2)
    with ThreadPoolExecutor(2) as threads:
        assert sa.tune("Changed-v0", policy=plant.controller, seed=0, max_episodes=20, executor=threads).episodes


def test_workers_that_nobody_asked_for_are_dropped_if_they_differ(plant):
    plant.GOAL = -0.5
    with sa.Tuner("Changed-v0", seed=0) as tuner:
        while tuner.updates < 300 and not any("one process" in note for note in tuner.notes):
            tuner.step()
    plant.PAUSE = 0
    alone = sa.tune("Changed-v0", callback=lambda other: other.updates == tuner.updates, **RUN)
    assert alone.history.equals(tuner.history)
    assert any("--surrogate" in note for note in tuner.notes)


def test_an_environment_altered_in_a_function_is_not_taken_for_the_stock_one():
    def altered():
        env = gym.make("Pendulum-v1")
        env.unwrapped.g = 1.0
        return env

    with pytest.raises(sa.UsageError, match="not the environment that it was tuned in"):
        sa.evaluate(sa.tune(altered, max_steps=1700, **RUN).policy)
    assert sa.evaluate(sa.tune(lambda: gym.make("Pendulum-v1"), max_steps=1700, **RUN).policy, episodes=1).steps == 200


@pytest.mark.parametrize("name", ["env", "policy", "init"])
def test_settings_toml_names_what_it_could_not_hold(name):
    objects = {"env": Point, "policy": sa.Controller(lambda k: lambda seen: -k * seen, k=sa.Parameter(1.0))}
    objects["init"] = sa.tune("Point-v0", max_steps=400, **RUN).policy
    first = sa.tune(**{"env": "Point-v0", name: objects[name]}, max_steps=400, out="run", **RUN)
    with pytest.raises(sa.UsageError, match=f"Give {name}"):
        sa.tune(config="run")
    assert_same_run(sa.tune(config="run", **{name: objects[name]}), first)


def test_a_module_finds_its_neighbours_and_keeps_the_stored_kwargs():
    Path("mine.py").write_text("import gymnasium as gym; gym.register('Arm-v0', 'arm:Arm', max_episode_steps=5)")
    Path("late.py").write_text("REWARD = 3.0")
    Path("arm.py").write_text(
        "import support\nclass Arm(support.Point):\n def reward(self):\n"
        "  import late\n  return late.REWARD + self.goal[0]"
    )
    safe_path = {"PYTHONSAFEPATH": "1"}  # as for the installed command
    flags = ["--env", "mine:Arm-v0", "--env-kwargs", '{"goal": [1, 0]}', "--max-steps", 20, "--out", "run"]
    assert command("tune", *flags, variables=safe_path).returncode == 0
    found = command("evaluate", "run", "--env", "mine:Arm-v0", "--json", variables=safe_path)
    assert json.loads(found.stdout)["mean_return"] == 20


class Remembering(Point):
    resets = 0

    def observe(self):
        self.resets += self.t == 0
        return self.x + (0.01 if self.resets > 2 else 0)


class OwnGenerator(Point):
    def __init__(self):
        super().__init__()
        self.noise = np.random.default_rng(0)

    def observe(self):
        return self.x + 0.01 * self.noise.normal()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gym.wrappers.NormalizeObservation(Point()), "NormalizeObservation.*not needed"),
        (lambda: gym.wrappers.NormalizeReward(Point()), "NormalizeReward.*not saved"),
        (OwnGenerator, "self.noise"),
    ],
)
def test_state_that_outlives_reset_is_named(make, words):
    with pytest.warns(sa.TuningWarning, match=words):
        sa.tune(make, max_steps=2900, **RUN)


def test_new_copies_restore_exactness():
    with pytest.warns(sa.TuningWarning, match="new copy"):
        runs = [sa.tune(Remembering, seed=0, max_steps=900, workers=workers) for workers in (1, 2)]
    assert_same_run(*runs)
    assert np.array_equal(
        runs[0].history["mean_return"],
        sa.tune(Point, seed=0, max_steps=1500).history["mean_return"][: len(runs[0].history)],
    )


def test_one_simulator_is_enough():
    class Connected(Point):
        owner = None

        def __init__(self):
            super().__init__()
            Connected.owner = self

        def step(self, action):
            assert Connected.owner is self
            return super().step(action)

    result = sa.tune(Connected, max_steps=600, **RUN)
    assert result.failures == 0 and any("one is used" in note for note in result.notes)
