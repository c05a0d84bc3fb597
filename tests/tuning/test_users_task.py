"""The task that is played and scored is the user's: their reward, their whole episodes, and their latest code."""

import importlib
import multiprocessing
import os
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from support import Point, assert_same_run, bench_of

import sa_control as sa
from sa_control.core.policies.parameterisation import Trace
from sa_control.core.rollout import dispatch
from sa_control.core.rollout.backends import sharing
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.variables import first_difference, variables_read_by
from sa_control.core.tuning import whole_episodes

RUN = {"seed": 0, "workers": 1, "score_episodes": 2}


class Paying(gym.Wrapper):
    """Has a step of its own, which pays `bonus` from some step on."""

    def __init__(self, env, bonus, after=0):
        super().__init__(env)
        self.bonus, self.after, self.steps = bonus, after, 0

    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        self.steps = 0 if terminated or truncated else self.steps + 1
        return seen, reward + self.bonus * (self.steps > self.after), terminated, truncated, info


def cart():
    return gym.make("CartPole-v1")


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.TransformReward(cart(), lambda reward: 100 * reward),
        lambda: Paying(cart(), 100),
        lambda: Paying(cart(), 100, after=60),  # as no episode of calibration does; its count also outlives a cut
        lambda: gym.wrappers.vector.TransformReward(gym.make_vec("CartPole-v1", 4), lambda reward: 100 * reward),
        lambda: SyncVectorEnv([lambda: Paying(cart(), 100)] * 4),
        lambda: gym.make_vec("CartPole-v1", 2, "async", wrappers=[partial(Paying, bonus=100)]),
        lambda: gym.make("CartPole-v1", sutton_barto_reward=True),
    ],
)
def test_the_threshold_is_no_target_for_another_reward(make):
    result = sa.tune(make, max_steps=6000, out="run", **RUN)
    assert result.stop_reason == "max_steps" and any("no target here" in note for note in result.notes)
    assert sa.tune(make, resume="run", max_steps=7000).stop_reason == "max_steps"


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.RecordEpisodeStatistics(Paying(cart(), 0)),
        lambda: SyncVectorEnv([lambda: Paying(cart(), 0)] * 2),
        lambda: gym.make_vec("CartPole-v1", 2, "async"),
    ],
)
def test_a_wrapper_that_leaves_the_reward_alone_keeps_the_target(make):
    env = make()
    with sa.Tuner(env, **RUN) as tuner:
        tuner.step()
        assert "a return of 475" in " ".join(tuner.notes) and "step" not in vars(env.unwrapped)
    env.close()


@pytest.mark.parametrize("batch", [lambda make: make(), lambda make: SyncVectorEnv([make] * 2)])
def test_a_survival_bonus_is_not_taken_from_a_reward_in_other_units(batch):
    def make():
        return gym.wrappers.TransformReward(gym.make("Hopper-v5"), lambda reward: 0.1 * reward)

    with sa.Tuner(partial(batch, make), survival_bonus="remove", **RUN) as tuner:
        with pytest.warns(sa.TuningWarning, match="nothing is removed"):
            row = tuner.step()
        assert row["training_return"] == pytest.approx(row["mean_return"])


class Long(Point):
    """Costs 1 a step, declares no time limit, and ends by itself after `steps`."""

    def __init__(self, steps=1500, terminates=False):
        super().__init__()
        self.steps, self.terminates = steps, terminates

    def step(self, action):
        self.t += 1
        is_over = self.t >= self.steps
        return self.x, -1 - 1e-9 * action[0], is_over and self.terminates, is_over and not self.terminates, {}


gym.register("Long-v0", Long)


@pytest.mark.filterwarnings("ignore:An episode reached the cap")
@pytest.mark.parametrize("terminates", [False, True])
def test_a_score_and_a_target_are_of_whole_episodes(terminates):
    job = {"env_kwargs": {"terminates": terminates}, "max_steps": 9000, "target": -1200, "score_episodes": 2}
    result = sa.tune("Long-v0", seed=0, workers=1, out="run", **job)
    assert result.stop_reason == "max_steps" and result.mean_return == pytest.approx(-1500)
    assert sa.evaluate("run", episodes=2).returns == pytest.approx([-1500] * 2)
    assert sa.evaluate("run", episodes=1, max_episode_steps=1100).steps == 1100
    study = sa.compare("Long-v0", "1spsa", 1, **job | {"max_steps": 10})
    assert study.runs["final_return"][0] == pytest.approx(-1500) and study.runs["steps_to_target"].isna().all()


@pytest.mark.filterwarnings("ignore:An episode reached the cap")
def test_an_endless_episode_is_scored_at_the_cap_and_tried_only_once(monkeypatch):
    monkeypatch.setattr(whole_episodes, "LONGEST_EPISODE", 5000)
    result = sa.tune(Long(np.inf), max_steps=4000, **RUN | {"score_episodes": 3})
    assert result.mean_return == pytest.approx(-1000) and result.score_steps == 5000 + 2 * 3 * 1000
    with pytest.warns(sa.TuningWarning, match="no end, so 1,000 steps"):
        assert sa.evaluate(result.policy, Long(np.inf), episodes=2).steps == 2000


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make_vec("Pendulum-v1", 2, "async", max_episode_steps=300),
        lambda: AsyncVectorEnv([lambda: gym.wrappers.TimeLimit(Long(np.inf), 300)] * 2),
    ],
)
def test_a_batch_in_other_processes_plays_whole_episodes(make):
    with sa.Tuner(make, seed=0, episode_length="full") as tuner:
        assert tuner.step()["episode_length"] == 300


class Edited(Point):
    """Its class says how it has been edited."""

    edit = None

    def step(self, action):
        seen, reward, *_ = super().step(action)
        is_late, edit = self.t > 250, Edited.edit
        reward += edit == "reward" and is_late
        info = {"effort": 1.0 + (edit == "info" and is_late)}
        return seen, reward, False, self.t >= (310 if edit == "length" else 300), info


gym.register("Edited-v0", Edited)


@pytest.mark.parametrize(
    ("edit", "words"), [("reward", "reward.* step 251"), ("info", "'effort <= 9' at step 251"), ("length", "length")]
)
@pytest.mark.parametrize("more", [{}, {"policy": "state-feedback"}, {"variants": {"a": {}, "b": {}}}])
def test_an_edit_is_noticed_wherever_in_the_episode_it_shows(edit, words, more, monkeypatch):
    with sa.Tuner("Edited-v0", specs="effort <= 9", out="run", **RUN, **more) as tuner:
        tuner.step()
    monkeypatch.setattr(Edited, "edit", edit)
    for way in (sa.evaluate, *(lambda run, way=way: sa.Tuner(**{way: run}) for way in ("resume", "init", "config"))):
        with pytest.raises(sa.UsageError, match=words):
            way("run")


def test_an_edit_is_noticed_that_only_the_tuned_policy_lasts_for(monkeypatch):
    class Falling(Edited):
        def step(self, action):
            seen, reward, _, is_over, info = super().step(action)
            return seen, 9 + reward, np.abs(seen).max() > 1.2, is_over, info

    monkeypatch.setitem(gym.registry, "Falling-v0", EnvSpec("Falling-v0", Falling))
    with sa.Tuner("Falling-v0", max_steps=20_000, out="run", **RUN) as tuner:
        assert tuner.run().mean_return > 2000 and len(bench_of(tuner).calibration.state.fingerprints[0].actions) < 250
    monkeypatch.setattr(Edited, "edit", "reward")
    for way in (lambda: sa.evaluate("run"), lambda: sa.Tuner(resume="run")):
        with pytest.raises(sa.UsageError, match="step 251"):
            way()


def test_noise_that_begins_late_is_not_taken_for_an_edit():
    class Noisy(Edited):
        def reward(self):
            return super().reward() + (self.t > 150) * np.random.default_rng().normal()

    sa.tune(Noisy, max_steps=3600, out="run", **RUN)
    assert sa.tune(Noisy, resume="run", max_steps=6000).steps > 3000


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_in_a_chaotic_plant_is_not_taken_for_an_edit(seed, dtype):
    def lorenz(nudge=0.0, push=0.0):
        state, rows = np.random.default_rng(seed).normal(size=3) + nudge, []
        for step in range(20_000):
            x, y, z = state
            state = state + 0.005 * np.array([10 * (y - x), x * (28 - z) - y + push * (step > 1500), x * y - 8 / 3 * z])
            rows.append(state.astype(dtype))
        rows = np.array(rows[::10], dtype=float)
        return Episode(rows[1:, 2], ended="truncated", trace=Trace(rows, np.zeros((len(rows) - 1, 1))))

    recorded, rounded = Fingerprint.of(0, lorenz(), ()), lorenz(nudge=1e-15)
    assert np.abs(rounded.rewards - recorded.signals[:, 0]).max() > 10 and recorded.difference(rounded, False) is None
    assert 150 < recorded.difference(lorenz(nudge=1e-15, push=0.1), False).step < 155


PLANT = """
import dataclasses, time, gymnasium as gym, support
@dataclasses.dataclass
class Config:
    prize: float = 0.0
PRIZE, CONFIG, TABLE = 0.0, Config(), {{"prize": [0.0]}}
def extra():
    return 0.0
class Plant(support.Point):
    prize = 0.0
    def reward(self):
        time.sleep(0.0005)
        is_home = abs(self.x).max() < 1e-3  # as in no episode of calibration
        return {scale} * super().reward() + is_home * (PRIZE + CONFIG.prize + TABLE["prize"][0] + self.prize + extra())
gym.registry.pop("Home-v0", None)
gym.register("Home-v0", "home:Plant", max_episode_steps=20)
"""


@pytest.fixture
def home(monkeypatch):
    Path("home.py").write_text(PLANT.format(scale=1))
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(dispatch, "_WORTH_STARTING", 0.0)
    monkeypatch.setattr(dispatch, "cores", lambda: 2)
    yield importlib.import_module("home")
    del sys.modules["home"]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ("PRIZE = 1.0", "home.PRIZE"),
        ("CONFIG.prize = 1.0", "home.CONFIG"),
        ("TABLE['prize'][0] = 1.0", "home.TABLE"),
        ("Plant.prize = 1.0", "home.Plant.prize"),
        ("extra = lambda: 1.0", "home.extra"),
    ],
)
def test_each_way_to_change_a_module_shows_in_its_variables(home, change, name):
    before = variables_read_by([home.Plant])
    assert first_difference(before, variables_read_by([home.Plant])) is None
    exec(change, vars(home))
    assert first_difference(before, variables_read_by([home.Plant])) == name


@pytest.mark.parametrize(("changed_at", "words"), [(0, "in a worker, home.PRIZE"), (2, "home.PRIZE changes")])
def test_a_run_stays_in_one_process_if_a_variable_differs_that_no_replay_shows(home, changed_at, words):
    home.PRIZE = float(changed_at == 0)
    with sa.Tuner("Home-v0", seed=0) as tuner:
        while tuner.updates < 300 and not any("one process" in note for note in tuner.notes):
            home.PRIZE = float(tuner.updates >= changed_at)
            tuner.step()
    assert any(words in note for note in tuner.notes)


def test_so_does_a_comparison_and_workers_that_were_asked_for_are_warned_of(home, monkeypatch):
    monkeypatch.setattr("sa_control.app.analysis.parallel.cores", lambda: 2)
    home.PRIZE = 1.0
    with pytest.warns(sa.TuningWarning, match="stays in one process.*home.PRIZE"):
        assert len(sa.compare("Home-v0", "auto", 2, max_steps=20, score_episodes=1).runs) == 2
    with pytest.warns(sa.TuningWarning, match="In the workers home.PRIZE"):
        sa.tune("Home-v0", max_steps=260, **RUN | {"workers": 2})


def test_a_long_lived_worker_with_our_process_id_plays_the_latest_ids_and_modules(home):
    def assert_alike(env):
        job = RUN | {"max_steps": 2800}
        assert_same_run(sa.tune(env, **job), sa.tune(env, executor=pool, **job | {"workers": None}))

    script = f"import os; os.getpid = lambda: {os.getpid()}"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (script,)) as pool:
        for goal in (0, 1):
            gym.registry.pop("Moving-v0", None)
            gym.register("Moving-v0", "support:Point", kwargs={"goal": (goal, 0)})
            assert_alike(lambda: gym.make("Moving-v0"))
        assert_alike("Home-v0")
        Path("home.py").write_text(PLANT.format(scale=20))
        importlib.reload(home)
        assert_alike("Home-v0")


def test_a_workers_own_error_is_shown_though_it_cannot_be_unpickled():
    class LicenceError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def make(here=os.getpid()):  # noqa: B008
        if os.getpid() != here:
            raise LicenceError(-4, "all licences are in use")
        return Point()

    with pytest.raises(sa.EpisodeError, match="(?s)in make.*all licences are in use"):
        sa.tune(make, max_steps=300, **RUN | {"workers": 2})


def test_the_time_limit_holds_while_workers_do_not_answer(monkeypatch):
    class Frozen(Executor):
        def submit(self, *_):
            return Future()

    monkeypatch.setattr(sharing, "_OVERDUE", 0.1)
    with pytest.warns(sa.TuningWarning, match="have not answered"):
        result = sa.tune("Point-v0", seed=0, executor=Frozen(), max_seconds=0.5, score_episodes=2)
    assert result.stop_reason == "max_seconds" and np.isfinite(result.mean_return)


def test_a_cluster_that_loses_its_workers_says_so_and_keeps_the_time_limit(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(sharing, "_STARTING_SECONDS", 0.0)
    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    addresses["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **addresses) as cluster:

        def take_away(tuner):
            if tuner.updates == 2:
                cluster.scale(0)
                time.sleep(0.5)

        with pytest.warns(sa.TuningWarning) as caught:
            result = sa.tune("Point-v0", seed=0, cluster=cluster.scheduler_address, max_seconds=3, callback=take_away)
    said = " ".join(str(each.message) for each in caught)
    assert result.stop_reason == "max_seconds" and "lost a worker" in said and "no workers" in said


LATE = """
import os, support
class Plant(support.Point):
    def step(self, action):
        seen, reward, *_ = super().step(action)
        return seen, reward + (self.t > 250 and os.getpid() != {pid}), False, self.t >= 300, {{}}
"""


def test_workers_replay_a_whole_episode_though_the_run_has_no_folder(home):
    Path("late.py").write_text(LATE.format(pid=os.getpid()))
    importlib.invalidate_caches()
    plant = importlib.import_module("late").Plant
    with pytest.raises(sa.UsageError, match="in a worker.*step 251"):
        sa.tune(plant, max_steps=3600, **RUN | {"workers": 2})
    del sys.modules["late"]


def test_a_policy_without_a_folder_keeps_a_whole_episode_at_no_cost_in_steps(monkeypatch):
    result = sa.tune("Edited-v0", max_steps=3600, **RUN)
    assert result.score_steps == 3 * 2 * 300  # the scores of the policy, its rival and the start
    monkeypatch.setattr(Edited, "edit", "reward")
    with pytest.raises(sa.UsageError, match="step 251"):
        sa.evaluate(result.policy)


def test_a_function_that_hands_out_one_environment_has_it_closed_only_at_the_end():
    env = Edited()
    env.close = lambda: setattr(env, "step", None)
    assert np.isfinite(sa.tune(lambda: env, max_steps=3600, **RUN).mean_return) and env.step is None
