import subprocess
import sys
import time
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import ENVIRONMENT, Point, assert_same_run

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.core.rollout.backends import worker

RUN = {"seed": 0, "workers": 1, "max_steps": 400}


def changed(**methods):
    return type("Changed", (Point,), methods)


MISTAKES = {
    "old Gym API": changed(step=lambda self, action: Point.step(self, action)[1:]),
    r"must return \(observation, info\)": changed(reset=lambda self, **how: Point.reset(self, **how)[0]),
    "unexpected keyword.*old Gym": changed(reset=lambda self: Point.reset(self)[0]),
    "reward is None": changed(reward=lambda self: None),
    "reward is array.*one number": changed(reward=lambda self: self.x),
    "reward is '1'": changed(reward=lambda self: "1"),
    r"observation from reset has shape \(1,\)": changed(observe=lambda self: self.x[:1]),
    r"observation from step has shape \(2, 1\)": changed(observe=lambda self: self.x[:, None] if self.t else self.x),
}


@pytest.mark.parametrize("words", MISTAKES)
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TimeLimit(env, 20)])
def test_a_mistake_is_named_and_cannot_be_skipped(words, wrap):
    with pytest.raises(sa.EpisodeError, match=words) as caught:
        sa.tune(lambda: wrap(MISTAKES[words]()), on_error="worst", **RUN)
    assert not caught.value.skippable


def test_whatever_is_one_number_is_taken_at_its_step():
    reused = np.zeros(1)

    def reward(self):
        value = reused[0] = Point.reward(self)
        return [reused, [value], Fraction(value), Decimal(value), np.array(value), np.longdouble(value)][self.t % 6]

    assert_same_run(sa.tune(changed(reward=reward), **RUN), sa.tune(Point, **RUN))


def test_advice_appears_only_where_it_helps(capsys, monkeypatch):
    gym.register("Broken-v0", changed(step=lambda self, action: 1 / 0))
    assert main(["tune", "--env", "Broken-v0"]) == 1
    assert "--on-error" not in capsys.readouterr().err
    assert main(["tune", "--env", "Drift-v0", "--env-kwargs", '{"fault": "raise"}']) == 1
    assert "--on-error" in capsys.readouterr().err
    Path("my_mujoco_arm.py").write_text("import a_missing_helper")
    monkeypatch.syspath_prepend(Path.cwd())
    gym.register("MyArm-v0", "my_mujoco_arm:Arm")
    for env in ("MyArm-v0", "my_mujoco_arm:MyArm-v0"):
        with pytest.raises(sa.UsageError, match="a_missing_helper") as caught:
            sa.tune(env)
        assert "extra" not in str(caught.value) and "Install it" not in str(caught.value)
    Path("model.zip").write_bytes(b"PK\x03\x04" + bytes(range(256)))
    with pytest.raises(sa.UsageError, match="binary data.*fine_tune"):
        sa.tune("Point-v0", init="model.zip")


def test_a_lost_scheduler_is_reported_as_that():
    from distributed import LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    addresses["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **addresses) as cluster,
        pytest.raises(sa.EpisodeError, match="scheduler .* was lost"),
    ):
        sa.tune("Point-v0", seed=0, cluster=cluster.scheduler_address, callback=lambda _: cluster.close() and False)


def test_the_thread_limit_covers_a_library_that_an_episode_loads():
    script = """
import sa_control as sa, support, threadpoolctl
class Late(support.Point):
    def reward(self):
        import scipy.linalg
        self.t < 20 or seen.update(each["num_threads"] for each in threadpoolctl.threadpool_info())
        return super().reward()
seen = set()
sa.tune(support.Point, max_steps=50, workers=1)
sa.tune(Late, max_steps=50, workers=1)
print(seen)
"""
    variables = {**ENVIRONMENT, "OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables, text=True).strip() == "{1}"


def test_a_worker_notices_its_parents_end_without_getppid():
    parent = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(0.3)"])
    worker.wait_for_end(parent.pid)
    assert parent.poll() == 0


def test_copies_that_are_dear_are_not_made_by_the_dozen():
    made = []

    class Dear(Point):
        def __init__(self):
            super().__init__()
            made.append(self)
            time.sleep(0.4)

    job = {**RUN, "directions_per_update": 8, "max_steps": 800}
    assert_same_run(sa.tune(Dear, **job), sa.tune(Point, **job))
    assert len(made) <= 3
