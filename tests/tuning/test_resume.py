import errno
import os
import random
import shlex
import signal
import subprocess
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import psutil
import pytest
from support import COMMAND, ENVIRONMENT, VALUE_METHODS, assert_same_run, command, wait_for

import sa_control as sa


def launch(*words):
    return subprocess.Popen(
        [*COMMAND, "tune", *map(str, words)],
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    )


def alive(processes):
    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if running(process)]


CASES = [{"algo": algo} for algo in ("auto", *VALUE_METHODS)]
CASES += [
    {"algo": "2spsa", "warmup": 60, "feedback": True, "max_worsening": 1, "average_iterates": 4},
    {"policy": "mlp:3"},
]
CASES += [{"policy": "state-feedback"}, {"env": "CartPole-v1"}, {"env": "Pendulum-v1", "max_episode_steps": 600}]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_resumed_run_equals_the_unbroken_one(case):
    settings, steps = {"env": "Drift-v0", "seed": 0, "score_episodes": 2, **case}, 60_000 if "env" in case else 4000
    sa.tune(max_steps=steps // 4, out="run", **settings)
    sa.tune(resume="run", max_steps=steps // 2)
    resumed = sa.tune(resume="run", max_steps=steps)
    assert_same_run(resumed, sa.tune(max_steps=steps, **settings))
    assert pd.read_csv("run/history.csv", dtype=str).astype(resumed.history.dtypes).equals(resumed.history)


def test_sigkill_at_twenty_random_moments():
    """Saves come as fast as they can, so that many kills land inside one."""
    eager = (
        "from sa_control.core.tuning import writer as r; r._SHORTEST_INTERVAL = r._WORK_PER_SAVE = 0; import support"
    )
    Path("eager.py").write_text(eager)
    flags, rng = ["--env", "eager:Drift-v0", "--algo", "2spsa", "--seed", 0, "--max-steps", 10**7], random.Random(0)
    unbroken = sa.Tuner("Drift-v0", "2spsa", seed=0)
    for kill in range(20):
        before = Path("run/checkpoint.json").stat().st_mtime_ns if kill else None
        process = launch(*(["--resume", "run"] if kill else [*flags, "--out", "run"]), "--workers", 1 + (kill % 4 == 1))
        wait_for(lambda: Path("run").exists() and Path("run/checkpoint.json").stat().st_mtime_ns != before)  # noqa: B023
        time.sleep(rng.uniform(0, 1.5 if kill % 4 == 1 else 0.15) * bool(kill))
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        process.communicate()
        wait_for(lambda: not alive(children), 20)  # noqa: B023
        Path("eager.py").write_text("import support")  # this process keeps its own pace
        with sa.Tuner(resume="run", workers=1) as resumed:
            resumed.step()
            while unbroken.updates < resumed.updates:
                unbroken.step()
            assert resumed.history.equals(unbroken.history)
            assert np.array_equal(resumed.policy.theta, unbroken.policy.theta)
        Path("eager.py").write_text(eager)
    assert unbroken.updates > 40


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_even_during_a_hang(number, workers):
    kwargs = '{"fault": "hang", "only_while": "broken", "every": 1, "log": "log"}'
    endless = ["--env", "support:Drift-v0", "--env-kwargs", kwargs, "--max-steps", "1e9"]
    process = launch(*endless, "--seed", 0, "--out", "my run", "--workers", workers)
    wait_for(
        lambda: Path("my run/history.csv").exists() and len(Path("my run/history.csv").read_text().splitlines()) > 3
    )
    Path("broken").touch()
    time.sleep(0.3)
    children = psutil.Process(process.pid).children(recursive=True)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    errors = process.communicate(timeout=30)[1]
    assert process.returncode == 130 and "Traceback" not in errors
    assert shlex.split(errors.splitlines()[-1].partition(": ")[2]) == ["sa-control", "tune", "--resume", "my run"]
    wait_for(lambda: not alive(children), 10)
    log = Path("log").read_text()
    assert log.count("open") == log.count("close")
    Path("broken").unlink()
    steps = int(pd.read_csv("my run/history.csv")["steps"].iloc[-1]) + 1000
    assert sa.load_policy("my run").theta.any()
    assert_same_run(
        sa.tune(resume="my run", max_steps=steps, workers=1), sa.tune("Drift-v0", seed=0, max_steps=steps, workers=1)
    )


def test_a_folder_has_one_writer_and_is_never_overwritten():
    with sa.Tuner("Drift-v0", out="run") as tuner:
        tuner.step()
        refused = command("tune", "--resume", "run")
        assert refused.returncode == 2 and "in use" in refused.stderr
    before = Path("run/checkpoint.json").read_bytes()
    with pytest.raises(sa.UsageError, match="never overwritten"):
        sa.tune("Drift-v0", out="run")
    assert Path("run/checkpoint.json").read_bytes() == before
    sa.tune(resume="run", max_steps=1000)
    with pytest.raises(sa.UsageError, match="meanwhile"):
        tuner.step()


@pytest.mark.parametrize(
    "change", [{"algo": "1spsa"}, {"seed": 1}, {"env": "CartPole-v1"}, {"paired": False}, {"policy": "mlp:2"}]
)
def test_a_contradiction_is_refused_by_name(change):
    sa.tune("Drift-v0", seed=0, max_steps=300, out="run")
    with pytest.raises(sa.UsageError, match=f"{next(iter(change))}.*contradicts"):
        sa.tune(resume="run", **change)
    assert sa.tune("Drift-v0", "AUTO", "linear", 0, resume="run", max_steps=600).steps >= 600


def test_code_must_be_given_again():
    sa.tune(lambda: gym.make("Drift-v0"), seed=0, max_steps=300, out="run")
    with pytest.raises(sa.UsageError, match="Give env again"):
        sa.tune(resume="run")
    with pytest.raises(sa.UsageError, match="env.*not the one"):
        sa.tune(lambda: gym.make("CartPole-v1"), resume="run")
    assert sa.tune(lambda: gym.make("Drift-v0"), resume="run", max_steps=900).steps >= 900


def test_a_run_keeps_its_own_copy_of_init():
    sa.tune("Drift-v0", seed=0, max_steps=500).policy.save("start.json")
    unbroken = sa.tune(init="start.json", seed=1, max_steps=2000)
    sa.tune(init="start.json", seed=1, max_steps=500, out="run")
    Path("start.json").unlink()
    assert_same_run(sa.tune(resume="run", max_steps=2000), unbroken)


@pytest.mark.parametrize("writes_left", range(3))
def test_a_full_disk_leaves_the_last_checkpoint_whole(monkeypatch, writes_left):
    sa.tune("Drift-v0", seed=0, max_steps=500, out="run")
    tuner, calls = sa.Tuner(resume="run", max_steps=1500), iter(range(100))

    def fsync(_):
        if next(calls) >= writes_left:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(sa.UsageError, match="Cannot write.*No space"):
        patch.setattr(os, "fsync", fsync)
        tuner.run()
    assert_same_run(sa.tune(resume="run", max_steps=1500), sa.tune("Drift-v0", seed=0, max_steps=1500))


def test_a_folder_that_cannot_be_made():
    Path("file").touch()
    with pytest.raises(sa.UsageError, match="Cannot write"):
        sa.tune("Drift-v0", out="file/run")
