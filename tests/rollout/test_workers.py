import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
import support
from support import ENVIRONMENT, Drift, assert_same_run

import sa_control as sa
from sa_control.core.rollout.backends.processes import local_executor, stop_local_executor

RUN = {"seed": 0, "max_steps": 4000}


def events(kind):
    return [int(line.split()[1]) for line in Path("log").read_text().splitlines() if line.startswith(kind)]


@pytest.mark.parametrize(
    ("env", "policy"), [("CartPole-v1", "linear"), ("HalfCheetah-v5", "mlp:7,5"), ("SA/Process-v0", "pid")]
)
def test_results_do_not_depend_on_where_episodes_run(env, policy):
    def run(**where):
        return sa.tune(env, policy=policy, seed=0, max_steps=9000, score_episodes=2, **where)

    serial = run(workers=1, lockstep=1)
    assert_same_run(serial, run(workers=1))
    assert_same_run(serial, run(workers=3))
    with ThreadPoolExecutor(2) as threads:
        assert_same_run(serial, run(executor=threads))


def test_a_spawned_pool_gets_lambdas_and_ids_that_only_the_parent_knows():
    class Local(Drift):
        pass

    gym.register("OnlyHere-v0", Local, max_episode_steps=20)
    serial = sa.tune("Drift-v0", workers=1, **RUN)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_run(serial, sa.tune("OnlyHere-v0", executor=pool, **RUN))
    assert_same_run(serial, sa.tune(lambda: gym.make("OnlyHere-v0"), workers=2, **RUN))


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text("""
import gymnasium as gym, sa_control as sa, support
class Mine(support.Drift): pass
gym.register("Mine-v0", "__main__:Mine", max_episode_steps=20)
print(sa.tune("Mine-v0", seed=0, max_steps=4000, workers=2).mean_return)
""")
    printed = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, env=ENVIRONMENT, check=True)
    assert float(printed.stdout) == sa.tune("Drift-v0", **RUN).mean_return


def test_workers_start_by_themselves_once_episodes_are_slow():
    kwargs = {"log": "log", "pause": 0.002}
    with sa.Tuner("Drift-v0", seed=0, env_kwargs=kwargs) as tuner:
        while len(set(events("open"))) == 1 and tuner.updates < 200 and os.cpu_count() > 1:
            tuner.step()
    assert len(set(events("open"))) > 1 or os.cpu_count() == 1
    assert sorted(events("open")) == sorted(events("close"))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise", r"support.py.*gave up"),
        ("reward", "not finite"),
        ("observation", "not finite"),
        ("hang", r"support.py.*timeout"),
    ],
)
def test_a_failure_is_named_and_the_run_resumes(fault, words, workers):
    Path("broken").touch()
    settings = {"env_kwargs": {"fault": fault, "only_while": "broken", "log": "log"}, "workers": workers, **RUN}
    timeout = {"episode_timeout": 1} if fault == "hang" else {}
    with pytest.raises(sa.EpisodeError, match=rf"(?s)update \d+, the episode with seed \d+[05] failed.*{words}"):
        sa.tune("Drift-v0", out="run", **settings, **timeout)
    assert sorted(events("open")) == sorted(events("close"))
    Path("broken").unlink()
    assert_same_run(sa.tune(resume="run"), sa.tune("Drift-v0", **RUN))


def test_a_worker_that_is_slow_to_close_is_not_killed_when_another_has_left():
    class Slow(Drift):
        def close(self):
            owners = events("open")
            if os.getpid() == max(owners):  # one worker takes 0.6 s over all its environments
                time.sleep(0.6 / owners.count(os.getpid()))
            super().close()

    def interrupt(tuner):
        if len(set(events("open"))) == 3:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        sa.tune(
            lambda: gym.wrappers.TimeLimit(Slow(log="log"), 20), seed=0, workers=2, callback=interrupt, max_steps=10**6
        )
    assert sorted(events("open")) == sorted(events("close"))


def test_a_worker_that_must_be_killed_takes_its_subprocesses_with_it():
    def start_simulator():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        return subprocess.Popen([sys.executable, "-c", "import time; time.sleep(30)"]).pid

    executor = local_executor(2)
    simulator = psutil.Process(executor.submit(start_simulator).result())
    stop_local_executor(executor, at_once=True)
    with contextlib.suppress(psutil.TimeoutExpired):  # an orphan may never be reaped
        simulator.wait(1)
    assert not simulator.is_running() or simulator.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("fault", ["raise", "reward", "observation"])
def test_failed_episodes_can_count_as_the_worst(fault):
    settings = {"env_kwargs": {"fault": fault}, "on_error": "worst", "paired": False, **RUN}
    result = sa.tune("Drift-v0", workers=1, **settings)
    assert result.failures == result.history["failures"].iloc[-1] > 0
    assert np.isfinite(result.theta).all()
    assert_same_run(result, sa.tune("Drift-v0", workers=2, **settings))


def test_a_run_in_which_everything_fails_stops():
    with pytest.raises(sa.EpisodeError, match="Every episode"):
        sa.tune("Drift-v0", env_kwargs={"fault": "raise", "every": 1}, on_error="worst", **RUN)


def test_a_dead_workers_episodes_are_played_again():
    Path("broken").touch()
    result = sa.tune(
        "Drift-v0", env_kwargs={"fault": "die once", "only_while": "broken"}, workers=2, on_error="raise", **RUN
    )
    assert not Path("broken").exists()
    assert_same_run(result, sa.tune("Drift-v0", **RUN))


def test_an_episode_that_always_kills_its_worker_is_named():
    with pytest.raises(sa.EpisodeError, match=r"(?s)update \d+, the episode with seed \d+[05] failed.*died"):
        sa.tune("Drift-v0", env_kwargs={"fault": "die", "log": "log"}, workers=2, **RUN)
    assert not [pid for pid in set(events("open")) - {os.getpid()} if psutil.pid_exists(pid)]


def test_a_cluster_that_loses_a_worker_gives_the_local_result():
    from distributed import LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    addresses["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster:
        victim = psutil.Process(cluster.workers[0].pid)

        def kill_one(tuner):
            if tuner.updates == 3:
                victim.kill()

        result = sa.tune(
            "Drift-v0", cluster=cluster.scheduler_address, callback=kill_one, env_kwargs={"log": "log"}, **RUN
        )
        assert not victim.is_running() or victim.status() == psutil.STATUS_ZOMBIE
    assert len(set(events("open")) - {os.getpid()}) >= 2
    assert_same_run(result, sa.tune("Drift-v0", **RUN))


def test_threads_make_their_environments_one_at_a_time(monkeypatch):
    inside, crowds = [], []

    def make():
        inside.append(None)
        time.sleep(0.01)
        crowds.append(len(inside))
        inside.pop()
        return gym.make("Drift-v0")

    monkeypatch.setattr(support, "make_in_turn", make, raising=False)  # by name, so that threads share the lists
    with ThreadPoolExecutor(3) as threads:
        sa.tune(lambda: support.make_in_turn(), executor=threads, **RUN)
    assert len(crowds) > 2 and max(crowds) == 1
